"""Any spec is understood, or refused by name."""

import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import abpkit
from abpkit.model.registry import Registry

REGISTRY = Registry()

names = st.sampled_from([name for kind in REGISTRY.entries.values() for name in kind])
pieces = st.sampled_from([*":+=pmk.09-e²٣~/ ", "file=", "matrix=", "nan", "inf", "9" * 5000])
arguments = st.lists(pieces, max_size=4).map("".join)


@settings(max_examples=600)
@given(
    st.lists(st.tuples(names, arguments).map(":".join) | names | st.text(max_size=5), max_size=3)
)
@example(["mixture:" + "9" * 5000])
@example(["masked:file=~p9k"])
def test_any_spec_is_understood_or_refused_by_name(parts):
    spec = "+".join(parts)
    for option, build in (
        ("--obs", REGISTRY.observation),
        ("--prior", REGISTRY.prior),
        ("--generator", REGISTRY.generator),
    ):
        try:
            outcome = build(spec)
        except abpkit.AbpError as error:
            outcome = str(error)
        assert isinstance(outcome, torch.nn.Module) or outcome.startswith(option)


@given(st.integers(1, 999), st.integers(2, 256), st.booleans())
def test_a_spec_means_what_it_says_in_either_order(thousandths, levels, swapped):
    parts = [f"masked:p{thousandths / 1000}", f"categorical:{levels}"]
    observation = REGISTRY.observation("+".join(parts[::-1] if swapped else parts))
    assert (observation.sensor.share, observation.likelihood.logits) == (thousandths / 1000, levels)
