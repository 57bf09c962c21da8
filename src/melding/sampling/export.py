"""A fit in the forms that other tools take: under one program's own names, and for R's coda."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from melding.arrays import Array, Values
from melding.engines.python.traced import TracedPart
from melding.errors import MeldingError, MeldingWarning, listed
from melding.files.node_names import nodes_of
from melding.model.chain import BoundChain


def own_names(chain: BoundChain) -> str:
    """As JSON, for each submodel: its name for each of its variables in the chain, the order in
    which it has their elements where that differs, and which of them are inputs or random.
    """
    found = {}
    for model, part in zip(chain.models, chain.parts, strict=True):
        renamed = {new: old for old, new in getattr(model, "rename", {}).items()}
        renamed |= {link: key for key, link in getattr(part, "links", {}).items()}
        variables = part.variables if isinstance(part, TracedPart) else {}
        kinds = {name: variable.kind for name, variable in variables.items()}
        found[part.name] = {
            "names": {name: renamed.get(name, name) for name in part.supports},
            "orders": {name: order.places.tolist() for name, order in part.orders.items()},
            "inputs": [name for name in getattr(part, "links", ()) if kinds.get(name) == "input"],
            "random": [name for name in kinds if kinds[name] == "random"],
        }
    return json.dumps(found)


def as_its_own(posterior: xr.Dataset, described: str, submodel: str) -> xr.Dataset:
    """`described` is from `own_names`. Fits that were saved without it know only their prefixes."""
    names, prefix = list(map(str, posterior.data_vars)), f"{submodel}."
    own = {k.removeprefix(prefix): posterior[k] for k in names if k.startswith(prefix)}
    known = json.loads(described) if described else {}
    if not known:
        shared = [name for name in names if "." not in name]
        _warn(f"This fit does not record what '{submodel}' calls {listed(shared)}. Rename them.")
        return xr.Dataset({name: posterior[name] for name in shared} | own)
    if submodel not in known:
        raise MeldingError(f"the fit has no submodel {submodel!r}; it has {listed(known)}")
    about = known[submodel]
    for name, key in about["names"].items():
        if name not in posterior:
            continue
        draws = posterior[name]
        if name in about["orders"]:
            values = draws.values.reshape(*draws.shape[:2], -1)[..., about["orders"][name]]
            axes = [f"{name}_dim_{i}" for i in range(values.ndim - 2)]
            draws = xr.DataArray(values, dims=["chain", "draw", *axes])
        nodes = nodes_of(tuple(key) if isinstance(key, list) else key)
        if len(nodes) == 1 and "[" not in nodes[0]:
            own[nodes[0]] = draws
        elif draws.shape[2:] == (len(nodes),):  # Scalars that were joined into one link.
            scalars = (i for i, node in enumerate(nodes) if "[" not in node)
            own |= {nodes[i]: draws[:, :, i].reset_coords(drop=True) for i in scalars}
    missing = [name for name in about["random"] if name not in own]
    if missing:
        _warn(
            f"The fit lacks {listed(missing)} of '{submodel}', as it was pruned or not kept. A "
            "predictive function would draw that from its prior, and all that depends on it."
        )
    if about["inputs"]:
        _warn(
            f"{listed(about['inputs'])} is data to '{submodel}', so a predictive function would "
            "use its placeholder, and not these draws. Give that function a copy of the model in "
            "which it is a random variable with no parents, such as pm.Flat."
        )
    return xr.Dataset(own)


def _warn(message: str) -> None:
    warnings.warn(message, MeldingWarning, stacklevel=4)


def for_arviz(groups: Mapping[str, Any]) -> Any:
    try:
        import arviz
    except ImportError:
        raise MeldingError("to_arviz needs ArviZ; try `pip install arviz`") from None
    if int(arviz.__version__.split(".")[0]) >= 1:
        return xr.DataTree.from_dict(groups)
    return arviz.InferenceData(**groups)


@dataclass
class _RObject:
    value: Any
    attributes: dict[str, Any]


def write_mcmc_list(path: Path, posterior: Values) -> None:
    """A matrix for each chain. As in JAGS, subscripts count from 1, and the first runs fastest."""
    import rdata
    from rdata.conversion import to_r

    labels, columns = [], []
    for name, draws in posterior.items():
        for backwards in np.ndindex(draws.shape[:1:-1]):
            subscripts = ",".join(str(i + 1) for i in backwards[::-1])
            labels.append(f"{name}[{subscripts}]" if subscripts else name)
            columns.append(draws[:, :, *backwards[::-1]])
    chains: Array = np.stack(columns, axis=1).astype(float)
    count = chains.shape[2]
    attributes = {
        "dim": np.array([count, len(labels)], np.int32),
        "dimnames": [None, np.array(labels)],
        "mcpar": np.array([1.0, count, 1.0]),
        "class": "mcmc",
    }

    def construct(given: _RObject, converter: Any) -> Any:
        plain = converter.convert_to_r_object(given.value)
        attributes = converter.convert_to_r_attributes(given.attributes)
        return to_r.build_r_object(
            plain.info.type, value=plain.value, is_object=True, attributes=attributes
        )

    matrices = [_RObject(chain.ravel(), attributes) for chain in chains]
    constructors: Any = {_RObject: construct}
    rdata.write_rds(path, _RObject(matrices, {"class": "mcmc.list"}), constructor_dict=constructors)
