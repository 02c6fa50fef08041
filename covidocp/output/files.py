"""Writing results: whole folders or nothing, strict JSON, and CSV that a spreadsheet will not run."""

from __future__ import annotations

import csv
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from covidocp.base.errors import InputError, unknown

Folder = str | os.PathLike[str]
FORMATS = ("png", "pdf", "svg")


def check_format(format: str) -> str:
    """Refuse a format that figures are not written in; call it before long work."""
    if format not in FORMATS:
        raise unknown("format", format, FORMATS)
    return format


def figure_names(*stems: str) -> list[str]:
    """The names that figures have in any format, for `stale`."""
    return [f"{stem}.{format}" for stem in stems for format in FORMATS]


def check_folder(folder: Folder) -> Path:
    """Refuse a folder that results could not be written to. Leaves nothing behind; call it before long work."""
    if not os.fspath(folder).strip():
        raise InputError("The name of the folder for the results is empty. Give one, such as 'results'.")
    path = Path(os.path.expanduser(folder))
    with _refusing(path):
        base = _nearest(path)
        probe = _stage(base)
        try:
            for name in path.resolve().relative_to(base).parts:  # a name may be too long, or not allowed here
                (probe / name).mkdir()
                (probe / name).rmdir()
        finally:
            probe.rmdir()
    return path


@contextmanager
def result_folder(folder: Folder, *, stale: Iterable[str] = ()) -> Iterator[Path]:
    """Yield an empty folder to write into. Only if the block succeeds does what it holds move into `folder`.

    Files of the same names are replaced, and others are kept, but for those that match a glob pattern in `stale`:
    parts of an earlier result that this one may lack. On any failure `folder` is left as it was.
    """
    import shutil

    path = check_folder(folder)
    with _refusing(path):
        target = path.resolve()
        stage = _stage(_nearest(path))
        try:
            (stage / "new").mkdir()
            yield stage / "new"
            if target.exists():
                _swap(stage, target, stale)
            else:
                target.parent.mkdir(parents=True, exist_ok=True)
                os.replace(stage / "new", target)
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def _swap(stage: Path, target: Path, stale: Iterable[str]) -> None:
    new = [file.relative_to(stage / "new") for file in sorted((stage / "new").rglob("*")) if file.is_file()]
    for name in new:
        if (target / name).is_dir():
            raise InputError(f"Cannot write '{target / name}': a folder has that name. Move it, or choose another.")
    old = {target / name for name in new if os.path.lexists(target / name)}
    old |= {file for pattern in stale for file in target.glob(pattern) if file.is_file() and stage not in file.parents}
    moves = [(file, stage / f"old-{i}") for i, file in enumerate(sorted(old))]
    moves += [(stage / "new" / name, target / name) for name in new]
    begun = []
    try:
        for source, destination in moves:
            destination.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, destination))
            os.replace(source, destination)
    except BaseException:
        for source, destination in reversed(begun):
            with suppress(OSError):
                os.replace(destination, source)
        raise


def _nearest(path: Path) -> Path:
    """The folder itself or the closest above it that exists. Staging there keeps every move on one disk."""
    resolved = Path(os.path.realpath(path))
    base = next(other for other in (resolved, *resolved.parents) if os.path.lexists(other))
    if not base.is_dir():
        raise InputError(f"Cannot write results to '{path}': '{base}' is a file. Choose another folder.")
    return base


def _stage(base: Path) -> Path:
    stage = base / f".covidocp-{os.urandom(6).hex()}"
    stage.mkdir()
    return stage


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write results to '{path}': {error.strerror or error}. Choose another folder."
        ) from None


def to_json(data: Any) -> str:
    """JSON that every parser reads: numbers that are not finite become null."""
    return json.dumps(_strict(data), indent=2, allow_nan=False, default=str)


def _strict(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, data: Any) -> None:
    path.write_text(to_json(data) + "\n", encoding="utf-8")


def cell(value: Any) -> Any:
    """A value for a CSV. Numbers keep all their digits; text that a spreadsheet would run gets a leading quote."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        return (
            "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r")) else value
        )
    return "" if isinstance(value, float) and math.isnan(value) else value


def write_csv(path: Path, columns: Any) -> None:
    """Write a DataFrame without its index, or a mapping from names to columns."""
    names, values = zip(*columns.items(), strict=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(cell, names))
        writer.writerows(map(cell, row) for row in zip(*values, strict=True))
