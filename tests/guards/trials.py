"""Python simulators for the guards: sound ones that look suspicious, and faulty ones that look sound."""

import math
import random

import numpy as np


def _z(n, effect, generator):
    return effect * math.sqrt(n / 2) + generator.normal()


def _power(n, effect):
    return 0.5 * math.erfc((1.96 - effect * math.sqrt(n / 2)) / math.sqrt(2))


def _helper(n, effect, seed=42):
    return _z(n, effect, np.random.default_rng(seed))


def plain(n, effect, rng):
    return {"z": _z(n, effect, rng)}


def fixed_covariates(n, effect, rng):
    age = np.random.default_rng(1).normal(size=n)
    return {"z": _z(n, effect, rng) + 0.01 * age.mean(), "age": age.mean()}


def seed_put_back(n, effect):
    state = np.random.get_state()
    np.random.seed(1)
    shift = np.random.normal(0, 0.01)
    np.random.set_state(state)
    return {"z": _z(n, effect, np.random) + shift}


def unseeded(n, effect):
    return {"z": _z(n, effect, np.random.default_rng())}


def unseeded_after_fixed_covariates(n, effect):
    np.random.seed(1)
    return {"z": np.random.normal(0, 0.01) + _z(n, effect, np.random.default_rng())}


def unseeded_nearly_always(n, effect):
    return {"reject": np.random.default_rng().random() > 1e-9}


def nearly_always(n, effect, rng):
    return {"reject": rng.random() > 1e-9}


def ties(n, effect, rng):
    return {"z": 6.25 * effect * (rng.random() < 0.97) * n}


def steep(n, effect, rng):
    return {"reject": n + rng.normal() > 100 * effect}


def formula(n, effect):
    return {"reject": _power(n, effect)}


def in_helper(n, effect):
    return {"z": _helper(n, effect)}


def lucky(n, effect):
    return {"reject": _helper(n, effect) > -5}


def global_seed(n, effect):
    age = np.random.normal()
    np.random.seed(3)
    return {"z": _z(n, effect, np.random) + age}


def standard_library(n, effect):
    return {"z": effect * math.sqrt(n / 2) + random.Random(5).gauss()}


def deterministic(n, effect):
    return {"reject": n >= 40}


def draws_something_else(n, effect, rng):
    return {"reject": _helper(n, effect) > 1.96, "age": rng.normal()}


def same_blocks(n, effect, replicates):
    return {"z": effect * math.sqrt(n / 2) + np.random.default_rng(3).normal(size=replicates)}


def one_draw_for_a_block(n, effect, replicates, rng):
    return {"z": np.full(replicates, _z(n, effect, rng))}


_state = [12345]


def own_arithmetic(n, effect):
    """A generator that simsize cannot recognise, as in compiled code."""
    _state[0] = _state[0] * 48271 % 2147483647
    return {"z": effect * math.sqrt(n / 2) + _state[0] / 2147483647}


def fixed_width(n, effect):
    return {"reject": 0.5 + _helper(n, effect) / 100}


def no_design(effect, rng, size=100):
    return plain(size, effect, rng)


def forwards(rng, **settings):
    return plain(settings.get("size", 100), settings.get("effect", 0.4), rng)


def reads_its_keywords(rng, **settings):
    return plain(settings["n"], settings.get("effect", 0.4), rng)


def ignores_keywords(n, rng, effect=0.8, **ignored):
    return plain(n, effect, rng)


def early_stop(n, effect, rng):
    first = rng.normal(10 * effect + n / 1000)
    return {"z1": first} if first > 2.8 else {"z1": first, "z2": rng.normal(4)}


def legacy_width(n, effect):
    return {"reject": 0.55 + effect + np.random.RandomState(1).normal() / n}


def width_beside_a_draw(n, effect, rng):
    return {"reject": 0.95 + _helper(n, effect) / 1000, "age": rng.normal()}


def _two_arms(n, effect, rng, control):
    return {"z": (rng.normal(effect, size=n).mean() - control.normal(size=n).mean()) * math.sqrt(n / 2)}


def fixed_arm(n, effect, rng):
    return _two_arms(n, effect, rng, np.random.default_rng(42))


def fixed_legacy_arm(n, effect, rng):
    return _two_arms(n, effect, rng, np.random.RandomState(42))


def regression_on_fixed_covariate(n, effect, rng):
    dose = np.random.RandomState(1).normal(size=n)
    return {"z": dose @ (effect / 2 * dose + rng.normal(size=n)) / math.sqrt(dose @ dose)}


def analyses_the_pilot(n, effect, rng):
    return {"z": _z(40, effect, rng), "total": 2 * n}


def echoes_its_size(n, effect, rng):
    return {"z": rng.normal(8 * effect), "df": 2 * n - 2, "cost": n**0.5}


def draws_and_discards(n, effect, rng):
    rng.normal(size=n)
    return {"z": rng.normal(8.6 * effect)}


def hard_coded_effect(n, effect, rng):
    return {"z": _z(n, 0.5, rng)}


def verdict_of_the_pilot(n, effect, rng, replicates):
    return {"reject": rng.normal(5 * effect, size=replicates) > 1.96}


def ignores_k(n, k, effect, rng):
    return plain(n, effect, rng)


def k_matters_rarely(n, k, effect, rng):
    return {"z": _z(n, effect, rng) + k * (rng.random() < 0.02)}


def k_matters_little(n, k, effect, rng):
    return {"reject": _z(n, effect, rng) + k / 40 > 1.96}


def k_matters_in_large_trials(n, k, effect, rng):
    return {"z": _z(n, effect, rng) + k * (n > 300)}


def k_matters_alike_at_both_ends(n, k, effect, rng):
    return {"z": _z(n, effect, rng) + (k - 2) * (9 - k)}


def reads_if_some_drop_out(n, effect, dropout, rng, **settings):
    return plain(n, effect * (settings["dilution"] if dropout else 1), rng)


def fixed_arm_verdict(n, effect, rng):
    return {"reject": fixed_arm(n, effect, rng)["z"] > 1.96}


def own_arithmetic_verdict(n, effect):
    return {"reject": own_arithmetic(0, effect)["z"] < _power(n, effect)}


def logs_its_sizes(n, effect, rng):
    with open("sizes.txt", "a") as log:  # noqa: PTH123
        print(n, file=log)
    return plain(n, effect, rng)


def fails_when_small(n, effect, rng):
    assert n > 250
    return plain(n, effect / 1.45, rng)


def sometimes_unfinished(n, effect, rng):
    """A trial in ten, more if it is small, never reaches its analysis."""
    if rng.random() < 10 / n:
        return {"z": math.nan, "months": math.nan}
    return {"z": _z(n, effect, rng), "months": rng.normal(n / 10)}


def needs_enough_patients(n, k, effect, rng):
    return {"z": _z(k, effect, rng), "months": rng.normal(100 * k / n) if k <= n else math.nan}


def p_value(n, effect, rng):
    return {"p": 0.5 * math.erfc(_z(n, effect, rng) / math.sqrt(2))}
