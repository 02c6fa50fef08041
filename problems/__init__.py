"""The problems of the five papers, each written with the public API."""

from collections.abc import Callable

from covidocp import Problem

from . import butt, khondaker, kumar, shah, zamir

PROBLEMS: dict[str, Callable[[], Problem]] = {
    "khondaker": khondaker.problem,
    "kumar": kumar.problem,
    "kumar-lockdown": kumar.lockdown,
    "shah": shah.problem,
    "zamir": zamir.problem,
    "butt-quarantine": butt.quarantine,
    "butt-protection": butt.protection,
}
