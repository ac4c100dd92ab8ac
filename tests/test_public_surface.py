"""Programs written against a release keep working: the surface may grow, and never shrink."""

import argparse
import inspect
import json
from importlib import import_module

import pytest
from helpers import ROOT

from dvs_mpi import __version__
from dvs_mpi.cli.main import COMMANDS

STORED = ROOT / "tests" / "stored"
RELEASES = {
    "fd61e21": json.loads((STORED / "surface-v1.json").read_text()),
    "44f2ad7": json.loads((STORED / "44f2ad7" / "surface.json").read_text()),
}


def of_each_release(part):
    return [(release, name) for release, surface in RELEASES.items() for name in surface[part]]


def find(name):
    module, _, path = name.partition(":")
    found = import_module(module)
    for word in path.split("."):
        found = getattr(found, word)
    return found


def parameters(function):
    """Each parameter as `name`, `name=default` or `*name=default`, which is keyword-only."""
    return [
        "*" * (each.kind is each.KEYWORD_ONLY)
        + each.name
        + ("" if each.default is each.empty else f"={each.default!r}".replace(__version__, "now"))
        for each in inspect.signature(function).parameters.values()
    ]


def flags(command):
    parser = argparse.ArgumentParser()
    import_module(f"dvs_mpi.cli.{command}").add_arguments(parser)
    return {
        flag: {
            "nargs": action.nargs,
            "required": action.required,
            "default": repr(action.default).replace("PosixPath", "Path"),
            "choices": list(action.choices or ()),
        }
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
        if flag not in ("-h", "--help")
    }


@pytest.mark.parametrize(("release", "name"), of_each_release("names"))
def test_a_released_name_exists(release, name):
    assert find(name) is not None


@pytest.mark.parametrize(("release", "name"), of_each_release("calls"))
def test_a_released_call_keeps_its_arguments_their_order_and_their_defaults(release, name):
    released, now = RELEASES[release]["calls"][name], parameters(find(name))
    positional = [each for each in released if not each.startswith("*")]
    assert now[: len(positional)] == positional
    assert set(released) <= set(now)
    assert all("=" in each for each in set(now) - set(released))


@pytest.mark.parametrize(("release", "command"), of_each_release("commands"))
def test_a_released_command_keeps_its_flags(release, command):
    assert command in COMMANDS
    before, now = RELEASES[release]["commands"][command], flags(command)
    for flag, released in before.items():
        assert set(released["choices"]) <= set(now[flag]["choices"]), flag
        assert now[flag]["required"] <= released["required"], flag
        assert [now[flag][key] for key in ("nargs", "default")] == [
            released[key] for key in ("nargs", "default")
        ], flag
    assert not any(now[flag]["required"] for flag in set(now) - set(before))


def test_an_input_error_is_a_value_error():
    assert issubclass(find("dvs_mpi:InputError"), ValueError)
