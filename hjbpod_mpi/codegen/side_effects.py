"""Take back the symbols that a traced function leaves in its object, its closure or its globals."""

import operator
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from .symbols import Symbol, Symbols

_MOST_OBJECTS = 20_000  # that are watched, nearest first
_MOST_ENTRIES = 200  # of one container that are looked into; a longer one holds data
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib"))
_OURS = __name__.partition(".")[0]
_LIBRARIES = ("numpy", "scipy", "numba", "mpi4py", "petsc4py", _OURS)
_ABSENT = object()


def _is_a_librarys(module_name: str | None) -> bool:
    package = (module_name or "").partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    is_standard = package in sys.stdlib_module_names and (not file or file.startswith(_LIBRARY_FOLDERS))
    return package in _LIBRARIES or is_standard


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _slots_of(thing: Any) -> list[str]:
    declared = [vars(kind).get("__slots__", ()) for kind in type(thing).__mro__]
    return [name for names in declared for name in ([names] if isinstance(names, str) else names)]


def _reached_from(thing: Any) -> list[Any]:
    """What code that has this thing can go on to."""
    match thing:
        case FunctionType() if not _is_a_librarys(thing.__module__):
            names = list(_names_in(thing.__code__))
            named = [thing.__globals__[name] for name in names if name in thing.__globals__]
            modules = [one for one in named if isinstance(one, ModuleType) and not _is_a_librarys(one.__name__)]
            named += [vars(module)[name] for module in modules for name in names if name in vars(module)]
            return [*named, *(thing.__closure__ or ()), thing.__defaults__, thing.__kwdefaults__, vars(thing)]
        case FunctionType():  # it may wrap one of the user's
            return list(thing.__closure__ or ())
        case MethodType():
            return [thing.__self__, thing.__func__]
        case partial():
            return [thing.func, thing.args, thing.keywords]
        case dict():
            return list(islice(thing.values(), _MOST_ENTRIES))
        case list() | tuple() | deque():
            return list(islice(thing, _MOST_ENTRIES))
        case type():
            return [] if _is_a_librarys(thing.__module__) else [*vars(thing).values(), *thing.__bases__]
        case ModuleType():
            return []
    is_ours = type(thing).__module__.partition(".")[0] == _OURS
    return [] if is_ours else [type(thing), *_attributes(thing).values()]


def _attributes(thing: Any) -> dict[str, Any]:
    """Those that a function may set on it."""
    if isinstance(thing, CellType):
        with suppress(ValueError):  # it is empty
            return {"cell_contents": thing.cell_contents}
        return {}
    if isinstance(thing, type | ModuleType):
        return {} if _is_a_librarys(getattr(thing, "__module__", thing.__name__)) else dict(vars(thing))
    slots = {name: getattr(thing, name, _ABSENT) for name in _slots_of(thing) if not name.startswith("__")}
    own = vars(thing) if type(thing).__dictoffset__ else {}
    return own | {name: value for name, value in slots.items() if value is not _ABSENT}


def _holds_symbols(value: Any, depth: int = 3) -> bool:
    if isinstance(value, Symbol | Symbols) or getattr(value, "dtype", None) == "O":
        return True
    is_code = isinstance(value, FunctionType | MethodType | ModuleType | type)
    return depth > 0 and not is_code and any(_holds_symbols(part, depth - 1) for part in _reached_from(value))


def _restore_entries(
    now: dict[Any, Any], before: dict[Any, Any], put: Callable[..., Any], drop: Callable[..., Any]
) -> None:
    for key, value in now.items():
        if value is not before.get(key, _ABSENT) and _holds_symbols(value):
            put(key, before[key]) if key in before else drop(key)


def _restore(thing: Any, before: Any) -> None:
    if isinstance(thing, dict):
        _restore_entries(dict(thing), before, thing.__setitem__, thing.__delitem__)
    elif not isinstance(thing, list | deque):
        kind = type if isinstance(thing, type) else object  # past a `__setattr__` of the user's
        _restore_entries(_attributes(thing), before, partial(kind.__setattr__, thing), partial(kind.__delattr__, thing))
    elif len(thing) != len(before) or not all(map(operator.is_, thing, before)):
        known = set(map(id, before))
        if any(id(entry) not in known and _holds_symbols(entry) for entry in thing):
            thing.clear()
            thing.extend(before)


def undoing_of(function: Callable[..., Any]) -> Callable[[], None]:
    """Gives a function that puts back what was there now, wherever calls of `function` have left symbols since."""
    seen: dict[int, Any] = {}
    waiting = deque([function])
    namespaces = {}
    while waiting and len(seen) < _MOST_OBJECTS:
        thing = waiting.popleft()
        if id(thing) not in seen and not isinstance(thing, int | float | str | None):
            seen[id(thing)] = thing
            waiting += _reached_from(thing)
            if isinstance(thing, FunctionType) and not _is_a_librarys(thing.__module__):
                namespaces[id(thing.__globals__)] = thing.__globals__

    def contents(thing: Any) -> Any:
        if isinstance(thing, dict):
            return dict(thing)
        return list(thing) if isinstance(thing, list | deque) else _attributes(thing)

    can_change = [thing for thing in (seen | namespaces).values() if not isinstance(thing, tuple | MethodType | Symbol)]
    kept = [(thing, contents(thing)) for thing in can_change]

    def undo() -> None:
        for thing, before in kept:
            _restore(thing, before)

    return undo
