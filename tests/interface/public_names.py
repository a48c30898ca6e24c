"""Lists the public interface. Run it at a release to add what is new to ``released.json``."""

import dataclasses
import inspect
import json
from pathlib import Path

import fcqr
from fcqr import results

RELEASED = Path(__file__).with_name("released.json")
# Users get these from a model, so their constructors and stored fields are not public.
RETURNED = [each for each in vars(results).values() if inspect.isclass(each)]


def arguments(function):
    """Each named argument as ``name`` or ``name=default``, with ``*`` before keyword-only ones."""
    positional, keyword = [], []
    for name, argument in inspect.signature(function).parameters.items():
        if name != "self" and argument.kind is not argument.VAR_KEYWORD:
            text = name if argument.default is argument.empty else f"{name}={argument.default!r}"
            (keyword if argument.kind is argument.KEYWORD_ONLY else positional).append(text)
    return [*positional, "*", *keyword]


def walk(thing, path):
    """Yield each public path with its arguments, or with ``None`` if it takes no call."""
    if inspect.ismodule(thing):
        for name in thing.__all__:
            yield from walk(getattr(thing, name), f"{path}.{name}")
    elif inspect.isclass(thing) and issubclass(thing, BaseException):
        yield path, None
        for base in thing.__mro__[1:]:
            if base.__module__.startswith("fcqr") or base in (ValueError, RuntimeError):
                yield f"{path} is a {base.__name__}", None
    elif inspect.isclass(thing):
        yield path, None if thing in RETURNED else arguments(thing)
        is_record = dataclasses.is_dataclass(thing) and thing not in RETURNED
        fields = dataclasses.fields(thing) if is_record else ()
        for name in sorted({*dir(thing), *(field.name for field in fields)}):
            if not name.startswith("_"):
                yield from walk(getattr(thing, name, None), f"{path}.{name}")
    else:
        yield path, arguments(thing) if callable(thing) else None


def interface():
    yield from walk(fcqr, "fcqr")
    for name in sorted({*results.__all__} - {*fcqr.__all__}):
        yield from walk(getattr(results, name), f"fcqr.results.{name}")


if __name__ == "__main__":
    earlier = json.loads(RELEASED.read_text()) if RELEASED.exists() else {}
    entries = sorted((earlier | dict(interface())).items())
    lines = (f"{json.dumps(path)}: {json.dumps(entry)}" for path, entry in entries)
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
