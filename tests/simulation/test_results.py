"""`jaxrn.results`: every type that a user receives, and the named status."""

import copy
import dataclasses
import inspect
import pickle
import re
import sys
import typing

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrn
from jaxrn import results
from jaxrn.results import Status

DECAY = jaxrn.parse("X -> 0 @ k; k = 1; X = 5")


def annotations_of(thing):
    """What a function returns, or what a class's public fields and methods give."""
    if inspect.isclass(thing):
        for base in getattr(thing, "__orig_bases__", ()):
            yield from typing.get_args(base)  # the items of a sequence
        for name, annotation in inspect.get_annotations(thing).items():
            if not name.startswith("_"):
                yield annotation
        for name, member in vars(thing).items():
            if not name.startswith(("_", "tree_")) or name == "__getitem__":
                function = getattr(member, "fget", None) or getattr(member, "func", member)
                if inspect.isroutine(function):
                    yield from annotations_of(function)
    else:
        yield inspect.get_annotations(inspect.unwrap(thing)).get("return")


def test_every_type_that_a_user_receives_is_public():
    spaces = (jaxrn, jaxrn.discrete, jaxrn.games, jaxrn.models, results)
    public = [getattr(space, name) for space in spaces for name in space.__all__]
    received = set()
    for thing in filter(callable, public):
        scope = vars(results) | vars(sys.modules[thing.__module__])
        # As text, since some annotations name libraries that are imported only when called.
        for word in re.findall(r"\w+", str(list(annotations_of(thing)))):
            found = scope.get(word)
            if inspect.isclass(found) and found.__module__.startswith("jaxrn"):
                received.add(found)
    private = {kind.__name__ for kind in received if kind not in public}
    assert private == {"StatusField"}  # which reads as a StatusArray
    unused = set(results.__all__) - {kind.__name__ for kind in received}
    assert unused <= {"Status", "StatusArray"}


@pytest.mark.parametrize("solve", [jaxrn.simulate, jaxrn.moments, jaxrn.master_equation])
def test_one_status_is_named_and_acts_as_its_integer(solve):
    result = solve(DECAY, [1.0])
    status = result.status
    assert status == Status.OK and status == 0 and Status(status) is Status.OK
    assert status.name == "OK" and repr(status) == "<Status.OK: 0>" and f"{status}" == "0"
    assert (status.any(), status.max(), status.shape, int(status)) == (False, 0, (), 0)
    assert (status == 0).all() and {0: "fine"}[status] == "fine"
    assert type(np.asarray(status)) is np.ndarray and jnp.asarray(status) == Status.OK
    for same in (jax.jit(lambda r: r)(result), jax.tree.map(np.asarray, result), copy.copy(result)):
        assert same.status.name == "OK"


def test_each_path_has_a_named_status_after_a_transformation(tmp_path):
    @jax.jit
    def swept(ks):
        run = jaxrn.simulate(DECAY.replace(k=ks), [1.0], paths=2)
        return run, run.status == Status.INVALID_VALUE

    run, is_invalid = swept(np.array([1.0, -1.0]))
    assert is_invalid.tolist() == [False, True] and run.status.tolist() == [0, 3]
    assert run.status.name.tolist() == ["OK", "INVALID_VALUE"]
    assert [status.name for status in run.status] == ["OK", "INVALID_VALUE"]
    assert type(run.status != 0) is np.ndarray and np.bincount(run.status).tolist() == [1, 0, 0, 1]
    assert eqx.tree_at(lambda r: r.status, run, np.array([2, 2])).status[0].name == "BLEW_UP"
    assert jax.tree.map(lambda _: None, run).status is None

    bare = dataclasses.replace(run, net=None)
    bare.save(tmp_path / "run.nc")
    for same in (jaxrn.load_run(tmp_path / "run.nc"), pickle.loads(pickle.dumps(bare))):
        assert same.status[1].name == "INVALID_VALUE"
