"""Every call and command line that worked with a release is still accepted, and means the same."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

from cmm_jax.cli.parser import build_parser


def released(file):
    return {
        (path.parent.name, name): value
        for path in sorted((Path(__file__).parents[1] / "storage").glob(f"release_*/{file}"))
        for name, value in json.loads(path.read_text()).items()
    }


SIGNATURES, FLAGS = released("signatures.json"), released("flags.json")
CHANGED_DEFAULTS = {
    (name, argument)
    for name in ("cmm_jax:fit", "cmm_jax.sklearn:ConditionalModes")
    for argument in ("criterion", "sweeps")
} | {("cmm_jax:sample", "evidence"), ("cmm_jax:sample", "draws")}


@pytest.mark.parametrize(("release", "name"), SIGNATURES)
def test_a_released_name_takes_its_released_arguments(release, name):
    thing = pkgutil.resolve_name(name)
    if SIGNATURES[release, name] is None:
        return
    present = dict(inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters)
    present.pop("self", None)
    places = list(present)
    for place, (argument, kind, default) in enumerate(SIGNATURES[release, name]):
        now = present.pop(argument)
        assert now.kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or places[place] == argument
        is_changed = release == "release_0_1" and (name, argument) in CHANGED_DEFAULTS
        assert default in (None, repr(now.default)) or is_changed
    assert [
        new.name for new in present.values() if new.default is new.empty and "VAR" not in new.kind.name
    ] == []


@pytest.mark.parametrize(("release", "command"), FLAGS)
def test_a_released_flag_sets_the_same_option(release, command):
    actions = build_parser()._subparsers._group_actions[0].choices[command]._actions
    present = {flag: action.dest for action in actions for flag in action.option_strings}
    assert FLAGS[release, command].items() <= present.items()
