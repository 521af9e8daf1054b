"""Lets Ax create its tables on PostgreSQL.

Ax declares columns such as TEXT(4294967295), which MySQL needs and PostgreSQL takes for a syntax
error. There, a plain TEXT has no limit. Only Ax's own tables are affected.
"""

import re
from contextlib import suppress
from typing import Any

with suppress(ImportError):  # SQL is an extra
    from ax.storage.sqa_store.db import Base
    from sqlalchemy.ext.compiler import compiles
    from sqlalchemy.schema import CreateColumn

    @compiles(CreateColumn, "postgresql")
    def _without_length(column: Any, compiler: Any, **options: Any) -> str | None:
        text = compiler.visit_create_column(column, **options)
        if text and column.element.table.metadata is Base.metadata:
            return re.sub(r"TEXT\(\d+\)|VARCHAR\(\d{8,}\)", "TEXT", text)
        return text
