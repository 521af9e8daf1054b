"""A Griffe extension for the API page: docstrings say `Example:`, and Griffe reads `Examples:`."""

import griffe


class Examples(griffe.Extension):
    """Renames that section, so that it is shown as code."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
