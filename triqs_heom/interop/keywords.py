"""Every keyword of `solve`: our own, and those of TRIQS's other solvers.

A keyword is honoured, or has no effect because it steers a Monte Carlo run, or is refused.
"""

from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from . import checks
from .checks import count, flag, not_negative, number, positive, positive_count


class Keyword(NamedTuple):
    default: Any
    check: checks.Check


def _level(name: str, value: Any) -> int:
    return count(name, int(value) if isinstance(value, bool) else value)


def _cycles(name: str, value: Any) -> float:
    """−1 leaves the number to the Monte Carlo run."""
    return -1 if number(name, value) == -1 else not_negative(name, value)


def _pair(name: str, value: Any) -> Any:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{name} must be a pair of operators, not {value!r}.")
    return tuple(value)


def _block_order(name: str, value: Any) -> str:
    """cthyb spells it with the name of its C++ type in front."""
    return checks.one_of("AABB", "ABBA")(name, checks.text(name, value).removeprefix("block_order::"))


_container = checks.instance(Mapping | list | tuple | set | frozenset | np.ndarray, "a dict, list or array")

NOT_STORED = "not stored"  # the value of a keyword that an old archive lacks

HONOURED = {
    "h_loc0": Keyword(None, lambda name, value: value),  # checked against the blocks later
    "accuracy": Keyword(5e-3, positive),
    "spectral_accuracy": Keyword(None, positive),
    "tier": Keyword(None, positive_count),
    "n_poles": Keyword(None, positive_count),
    "n_pade": Keyword(None, positive_count),
    "closure": Keyword(None, checks.text),
    "expansion": Keyword(None, checks.text),
    "engine": Keyword("auto", checks.text),
    "leads": Keyword(None, checks.mapping),
    "spectra": Keyword(True, flag),
    "max_memory": Keyword(None, positive),
    "max_time": Keyword(-1, checks.limit),
    "distribute": Keyword(False, flag),
    "verbosity": Keyword(1, _level),
    "loc_n_min": Keyword(0, count),
    "loc_n_max": Keyword(2**31 - 1, count),
    "imag_threshold": Keyword(1e-13, not_negative),
    "off_diag_threshold": Keyword(0.0, not_negative),
    "partition_method": Keyword("autopartition", checks.one_of("autopartition", "quantum_numbers", "none")),
    "quantum_numbers": Keyword([], checks.collection),
    "n_tau_G": Keyword(0, count),
    "exclude": Keyword([], checks.collection),
    "measure_O_tau": Keyword(None, _pair),
    "measure_nn_tau": Keyword(False, flag),
    "measure_Sperp_tau": Keyword(False, flag),
    "n_tau_chi2": Keyword(0, count),
    "n_tau_bosonic": Keyword(0, count),
}

# Requests for results that every solve offers anyway.
SPECTRAL_REQUESTS = (
    *("measure_G_tau", "measure_G_l", "measure_g_tau", "measure_g_l", "measure_F_tau"),
    *("calc_gtau", "calc_gw", "calc_gl"),
)
_STATIC_REQUESTS = (
    *("measure_density_matrix", "measure_densities", "measure_average_sign", "measure_nn_static"),
    *("measure_state_hist", "calc_dm", "perform_post_proc"),
)
HONOURED |= {
    name: Keyword(name in ("measure_G_tau", "perform_post_proc"), flag)
    for name in SPECTRAL_REQUESTS + _STATIC_REQUESTS
}

WITHOUT_EFFECT = {
    # The Monte Carlo run
    "n_cycles": Keyword(None, _cycles),
    "length_cycle": Keyword(50, _cycles),
    "max_length_cycle": Keyword(5000, _cycles),
    "target_auto_corr_time": Keyword(2.0, number),
    "n_warmup_cycles": Keyword(5000, _cycles),
    "max_warmup_cycles": Keyword(100_000, _cycles),
    "continue_after_ncycles_done": Keyword(True, flag),
    "random_seed": Keyword(34788, number),
    "random_name": Keyword("", checks.text),
    "move_shift": Keyword(True, flag),
    "move_double": Keyword(True, flag),
    "move_global": Keyword({}, checks.mapping),
    "move_global_prob": Keyword(0.05, not_negative),
    "proposal_prob": Keyword({}, checks.mapping),
    "use_trace_estimator": Keyword(False, flag),
    "use_norm_as_weight": Keyword(False, flag),
    "measure_O_tau_min_ins": Keyword(10, count),
    "det_init_size": Keyword(100, count),
    "det_n_operations_before_check": Keyword(100, count),
    "det_precision_warning": Keyword(1e-8, not_negative),
    "det_precision_error": Keyword(1e-5, not_negative),
    "det_singular_threshold": Keyword(-1, number),
    "initial_configuration": Keyword(None, lambda name, value: None),  # not kept, as no archive holds it
    # Its monitoring
    "measure_pert_order": Keyword(False, flag),
    "performance_analysis": Keyword(False, flag),
    "histogram_max_order": Keyword(1000, count),
    "visualize_config": Keyword(False, flag),
    # The removal of its noise
    "perform_tail_fit": Keyword(False, flag),
    "fit_min_n": Keyword(None, not_negative),
    "fit_max_n": Keyword(None, not_negative),
    "fit_min_w": Keyword(None, not_negative),
    "fit_max_w": Keyword(None, not_negative),
    "fit_max_moment": Keyword(None, count),
    "fit_known_moments": Keyword(None, _container),
    # Settings of measurements that are refused
    "measure_G2_block_order": Keyword("AABB", _block_order),
    "measure_G2_blocks": Keyword(None, _container),
    "measure_G2_n_tau": Keyword(10, count),
    "measure_G2_n_bosonic": Keyword(30, count),
    "measure_G2_n_fermionic": Keyword(30, count),
    "measure_G2_n_l": Keyword(20, count),
    "measure_G2_iwll_nfft_buf_size": Keyword(100, count),
    "nfft_buf_sizes": Keyword({}, checks.mapping),
    "n_w_b_vertex": Keyword(10, count),
    "n_w_f_vertex": Keyword(10, count),
    "dlr_omega_max": Keyword(100.0, number),
    "dlr_epsilon": Keyword(1e-8, number),
}
# Each version adds keywords to these families, and all of them have no effect.
_FAMILIES = ("move_", "det_", "dlr_", "worm_", "length_cycle_")
_OF_A_FAMILY = Keyword(None, lambda name, value: value)

G2_KINDS = ("tau", "iw", "iw_nfft", "iw_pp", "iw_pp_nfft", "iw_ph", "iw_ph_nfft", "iwll_pp", "iwll_ph")
_NO_VERTEX = "this solver does not compute three- and four-point functions"
_NOT_RETARDED = "this solver has no retarded interactions"
_BY_CORRELATION = "the method `correlation` gives this function on any mesh, after the solve"

# The reason for each refusal. These may be passed as False or None, as may any unknown measure_….
REFUSED = {
    **{f"measure_G2_{kind}": _NO_VERTEX for kind in G2_KINDS},
    "measure_g2w": _NO_VERTEX,
    "measure_g3w": _NO_VERTEX,
    "measure_nn_nu_dlr": _BY_CORRELATION,
    "measure_Sperp_asym_tau": _BY_CORRELATION,
    "measure_dyn_corr": _NOT_RETARDED,
    "add_dyn_int": _NOT_RETARDED,
}


class Parameters(dict[str, Any]):
    """A dict whose entries can also be read as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no parameter {name!r}.{checks.suggestion(name, self)}")
        return self[name]


def with_defaults(given: Mapping[str, Any]) -> Parameters:
    defaults = {name: copy(keyword.default) for name, keyword in (HONOURED | WITHOUT_EFFECT).items()}
    defaults["measure_G_tau"] = given.get("spectra", True)
    return Parameters({**defaults, **dict.fromkeys(REFUSED, False), **given})


def without_effect(given: Mapping[str, Any]) -> list[str]:
    return [name for name in given if name not in HONOURED and name not in REFUSED]


def checked(given: Mapping[str, Any]) -> Parameters:
    """The value of every keyword; None selects a default that is itself None or has no effect."""
    accepted = {}
    for name, value in given.items():
        if isinstance(value, str) and value == NOT_STORED:
            raise ValueError(
                f"The archive of format 1 that this solver came from lacks {name}. Pass it anew."
            )
        if name in REFUSED:
            if value is not None and flag(name, value):
                raise ValueError(f"{name} is not supported: {REFUSED[name]}. Leave it out.")
            continue
        keyword = HONOURED.get(name) or WITHOUT_EFFECT.get(name)
        if keyword is None and name.startswith("measure_") and not value:
            continue
        if keyword is None and not name.startswith(_FAMILIES):
            hint = checks.suggestion(name, ["h_int", *HONOURED, *WITHOUT_EFFECT, *REFUSED])
            raise TypeError(f"solve has no keyword {name!r}.{hint}")
        keyword = keyword or _OF_A_FAMILY
        if value is None and (keyword.default is None or name == "max_time" or name not in HONOURED):
            continue
        value = keyword.check(name, value)
        if value is not None:
            accepted[name] = value
    parameters = with_defaults(accepted)
    if parameters.loc_n_min > parameters.loc_n_max:
        raise ValueError(f"loc_n_min = {parameters.loc_n_min} exceeds loc_n_max = {parameters.loc_n_max}.")
    if parameters.partition_method == "quantum_numbers" and not parameters.quantum_numbers:
        raise ValueError("partition_method='quantum_numbers' needs a list of operators in quantum_numbers.")
    for name in ("n_tau_G", "n_tau_chi2", "n_tau_bosonic"):
        if parameters[name] == 1:
            raise ValueError(f"{name} must be at least 2, or 0 for the solver's own grid.")
    for name in SPECTRAL_REQUESTS:
        if accepted.get(name) and not parameters.spectra:
            raise ValueError(f"{name} asks for a Green's function, which spectra=False rules out. Drop one.")
    return parameters
