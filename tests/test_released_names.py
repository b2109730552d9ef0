"""Programs that were written against a release keep working.

A file in data/ lists each name in a release's `__all__`, and the public methods of its classes, with their
parameters. Running this module with a new release on the embedded back end prints that release's list.
"""

import inspect
import json
import pkgutil
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

import triqs_heom
from triqs_heom.interop.backend import backend

RELEASED = json.loads((Path(__file__).parent / "data" / "names_0.1.0.json").read_text())
FROM_THE_BACK_END = ("triqs_heom.gf", "triqs_heom.h5", "triqs_heom.operators")


def parameters(thing):
    """As in a definition, but with a bare `=` for a default; None if it has no signature."""
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    bare = [p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else 0) for p in found]
    return str(inspect.Signature(bare))[1:-1].replace("=0", "=")


def calls(released):
    """Calls that it allowed: the shortest and longest by position, and the longest by name."""
    words = [word for word in released.split(", ") if word not in ("", "/") and not word.startswith("**")]
    star = next((i for i, word in enumerate(words) if word.startswith("*")), len(words))
    positional, named = words[:star], words[star + 1 :]
    unnamed = released.split(", ").index("/") if "/" in released else 0

    def call(by_position, by_name):
        return [word.rstrip("=") for word in by_position], {x.rstrip("="): x.rstrip("=") for x in by_name}

    yield call(*([word for word in part if not word.endswith("=")] for part in (positional, named)))
    yield call(positional, named)
    yield call(positional[:unnamed], positional[unnamed:] + named)


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_import_and_take_the_same_arguments(module):
    found, is_ours = import_module(module), backend.name == "embedded" or module not in FROM_THE_BACK_END
    for name, released in RELEASED[module].items():
        assert name.split(".")[0] in found.__all__
        if not is_ours and "." in name:
            continue
        thing = reduce(getattr, name.split("."), found)
        if released is not None and is_ours:
            now = inspect.signature(thing)
            for args, kwargs in calls(released):
                try:
                    bound = now.bind(*args, **kwargs).arguments
                except TypeError as error:
                    pytest.fail(f"{name}({released}) has become ({parameters(thing)}): {error}")
                moved = [
                    x for key, x in bound.items() if isinstance(x, str) and x != key and x in now.parameters
                ]
                assert not moved or "/" in released, f"{name} takes {moved} in other places"


def names_of(module):
    for name in module.__all__:
        thing = getattr(module, name)
        yield name, parameters(thing)
        for member, method in inspect.getmembers(thing, inspect.isroutine) if inspect.isclass(thing) else ():
            if not member.startswith("_") and "triqs_heom" in (getattr(method, "__module__", "") or ""):
                yield f"{name}.{member}", parameters(method)


if __name__ == "__main__":
    names = [found.name for found in pkgutil.walk_packages(triqs_heom.__path__, "triqs_heom.")]
    modules = [triqs_heom, *(import_module(name) for name in names if "._" not in name)]
    print(json.dumps({m.__name__: dict(names_of(m)) for m in modules if hasattr(m, "__all__")}, indent=1))
