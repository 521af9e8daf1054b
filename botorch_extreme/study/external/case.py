"""The files that each run starts with: templates to fill in, files to copy, and links."""

from __future__ import annotations

import hashlib
import os
import stat
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from botorch_extreme.core.encodings import wide_encoding
from botorch_extreme.study.external import placeholders
from botorch_extreme.study.external.placeholders import BRACES, Markers
from botorch_extreme.study.external.reading.files import SNIFFED_BYTES
from botorch_extreme.study.external.supervisor import OWN_FILES, stamp

MAX_TEMPLATE_BYTES = 50_000_000
MAX_FILES = 20_000


@dataclass(frozen=True)
class Template:
    """A template's `text`, with the `encoding` and the permission `mode` of its file."""

    text: str  # line ends, and bytes that are not valid in the encoding, are kept as they are
    encoding: str = "utf-8"
    mode: int = 0o644


@dataclass
class Case:
    """The contents of a run's folder before its solver starts, keyed by path in that folder.

    Attributes:
        markers: The texts that open and close a placeholder.
        templates: The files to fill in.
        copies: The files to copy as they are, with their sources.
        links: The symbolic links, with their targets.
        folders: The folders, some of which may be empty.
        digests: A hash of each file's content, and of all the files behind each link.
        stamps: The size and modification time of each source, to detect a later change.
    """

    markers: Markers = BRACES
    templates: dict[str, Template] = field(default_factory=dict)
    copies: dict[str, str] = field(default_factory=dict)
    links: dict[str, str] = field(default_factory=dict)
    folders: list[str] = field(default_factory=list)
    digests: dict[str, str] = field(default_factory=dict)
    stamps: dict[str, list[int]] = field(default_factory=dict)

    def __contains__(self, name: str) -> bool:
        """Return whether a run's folder starts with this file, perhaps behind a link."""
        return name in self.templates or name in self.copies or self.link_above(name) is not None

    def link_above(self, name: str) -> str | None:
        """Return the link that is this path or one of its parents, or None."""
        path = PurePosixPath(name)
        return next((str(each) for each in (path, *path.parents) if str(each) in self.links), None)

    def is_executable(self, name: str) -> bool:
        """Return whether one of the case's files may be executed."""
        if name in self.templates:
            return bool(self.templates[name].mode & stat.S_IXUSR)
        if link := self.link_above(name):
            target = Path(self.links[link], PurePosixPath(name).relative_to(link))
            return not target.is_absolute() or os.access(target, os.X_OK)
        return os.access(self.copies[name], os.X_OK)

    def add_file(self, name: str, source: Path) -> None:
        """Add a file that the study file names. If it is text, it is a template."""
        data, template = _read(source)
        if data is None and template is not None:
            raise ValueError(
                f"{source.name} is larger than the limit of {MAX_TEMPLATE_BYTES // 10**6} MB. If "
                "it has no placeholders, name it under `links`."
            )
        self._add(name, source, data, template)

    def add_folder(
        self, name: str, source: Path, names: Collection[str], skipped: Callable[[Path], bool]
    ) -> None:
        """Add a whole folder. Its text files that hold any of the placeholders are templates.

        Args:
            name: Its path in the run's folder.
            source: The folder.
            names: The placeholders.
            skipped: Returns whether a path belongs to the study itself, and so is left out.
        """

        def in_run(path: Path) -> str:
            return PurePosixPath(name, path.relative_to(source).as_posix()).as_posix()

        for path in _walk(source, lambda path: skipped(path) or in_run(path) in self.links):
            inside = in_run(path)
            target = path.resolve()
            if inside in OWN_FILES:
                continue
            if path.is_symlink() and target.is_relative_to(source.resolve()):
                relative = os.path.relpath(target, path.parent.resolve())
                self.links[inside], self.digests[inside] = relative, _digest(relative.encode())
            elif path.is_symlink() and target.is_dir():
                self.add_link(inside, target)
            elif path.is_dir():
                self.folders.append(inside)
            elif path.is_file():
                data, template = _read(path)
                filled = data is not None and template and self._is_template(template.text, names)
                self._add(inside, path, data, template if filled else None)

    def add_link(self, name: str, source: Path) -> None:
        """Add a link to a file or a folder that all runs share, and that none may change."""
        if not source.exists():
            raise ValueError(f"there is no file or folder {source}.")
        files = [source] if source.is_file() else list(filter(Path.is_file, _walk(source)))
        self.stamps |= {str(path): stamp(path) for path in files}
        listed = (f"{path.relative_to(source)} {digest_of_file(path)}" for path in files)
        self.links[name] = str(source)
        self.digests[name] = _digest("\n".join(listed).encode("utf-8", "surrogateescape"))

    def leave_out(self, name: str) -> bool:
        """Keep a file from being copied, and return whether it would have been."""
        return self.stamps.pop(self.copies.pop(name, ""), None) is not None

    def filled(self, values: Mapping[str, Any]) -> dict[str, bytes]:
        """Return the content of each template for one run."""
        return {
            name: placeholders.fill(each.text, values, [self.markers]).encode(
                each.encoding, "surrogateescape"
            )
            for name, each in self.templates.items()
        }

    def _is_template(self, text: str, names: Collection[str]) -> bool:
        """Return whether a text has a placeholder, or a word that may be a misspelt one."""
        if self.markers[0] not in text:
            return False
        unchanged = placeholders.fill(text, dict.fromkeys(names, ""), [self.markers]) == text
        return not unchanged or any(placeholders.unknown(text, names, self.markers).values())

    def _add(self, name: str, source: Path, data: bytes | None, template: Template | None) -> None:
        self.templates.pop(name, None)
        self.leave_out(name)
        self.digests[name] = digest_of_file(source) if data is None else _digest_of_text(data)
        if template is None:
            self.copies[name], self.stamps[str(source)] = str(source), stamp(source)
        else:
            self.templates[name] = template


def _walk(folder: Path, skipped: Callable[[Path], bool] = lambda _: False) -> Iterator[Path]:
    """Yield every path below a folder, in a fixed order, without following links."""
    count, waiting = 0, [folder]
    while waiting:
        for path in sorted(waiting.pop().iterdir()):
            if path.name == ".git" or skipped(path):
                continue
            if (count := count + 1) > MAX_FILES:
                raise ValueError(
                    f"{folder} holds more than {MAX_FILES:,} files. Clear old results out of it."
                )
            yield path
            if path.is_dir() and not path.is_symlink():
                waiting.append(path)


def _read(path: Path) -> tuple[bytes | None, Template | None]:
    """Return a file's bytes (None if it is too large) and its template (None if it is binary)."""
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        whole = status.st_size <= MAX_TEMPLATE_BYTES
        data = file.read(MAX_TEMPLATE_BYTES if whole else SNIFFED_BYTES)
    text, encoding = _decoded(data)
    mode = stat.S_IMODE(status.st_mode) | stat.S_IWUSR
    template = None if text is None or "\0" in text else Template(text, encoding, mode)
    return data if whole else None, template


def _decoded(data: bytes) -> tuple[str | None, str]:
    encoding = wide_encoding(data) or "utf-8"
    try:
        return data.decode(encoding, "surrogateescape"), encoding
    except UnicodeDecodeError:
        return None, encoding


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _digest_of_text(data: bytes) -> str:
    """Return a hash that does not change with the kind of line end."""
    text, _ = _decoded(data)
    if text is None:
        return _digest(data)
    return _digest(text.replace("\r\n", "\n").encode("utf-8", "surrogatepass"))


def digest_of_file(path: Path) -> str:
    """Return a hash of a file of any size."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
