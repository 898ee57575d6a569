"""What sweeps and ensembles share: their samples, and the files made of them."""

import csv
import io
import math
from dataclasses import dataclass, field, fields
from itertools import islice
from typing import Any, ClassVar, Self

import numpy as np

from ..common import Array
from ..common.files import PathLike, as_path, read_json, write_json, write_text
from ..drivers.estimates import NAMES
from .folder import Folder
from .samples import Outcome, problems, seed_of
from .settings import EMBEDDED

DEFAULT_CONFIDENCE = 0.95
_MOST_SHOWN = 8  # volume fractions; the CSV file has them all


def _as_text(text: str) -> str:
    """Keep a spreadsheet from running it as a formula."""
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") or text[:1] in tuple("\t\r") else text


@dataclass(frozen=True, eq=False)
class Study:
    dim: int
    outcomes: tuple[Outcome, ...]
    boundaries: tuple[str, ...] = field(default=(EMBEDDED,), kw_only=True)

    _format: ClassVar[tuple[str, int]]  # the name and the version of its files

    @property
    def _summary(self) -> dict[str, Any]:
        """What its files hold beside the samples."""
        return {"dim": self.dim, "boundaries": self.boundaries}

    def save(self, path: PathLike) -> None:
        """Write it as JSON, with every sample."""
        windows = [outcome._stored() for outcome in self.outcomes]
        write_json(path, *self._format, self._summary | {"windows": windows})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote, or a study's folder. A sample that the folder does not hold yet
        counts as failed."""
        if as_path(path).is_dir():
            return cls._from_folder(Folder(path))
        with read_json(path, *cls._format) as document:
            return cls._of(document, tuple(map(Outcome._restored, document["windows"])))

    @classmethod
    def _of(cls, document: dict[str, Any], outcomes: tuple[Outcome, ...]) -> Self:
        boundaries = tuple(document.get("boundaries", [EMBEDDED]))
        entries: dict[str, Any] = document | {"outcomes": outcomes, "boundaries": boundaries}
        return cls(**{each.name: entries[each.name] for each in fields(cls)})

    @classmethod
    def _from_folder(cls, folder: Folder) -> Self:
        study, plan = folder.contents()
        if (kind := study.get("kind")) != cls._format[0]:
            raise ValueError(f"folder {folder.path} holds a study of the kind {kind!r}")
        count = max(folder.count, plan.get("samples", 0), len(study.get("radii", ())))
        found = [folder.load(index) for index in range(count)]
        some: Any = next(filter(None, found), None)
        if some is None and "dim" not in plan:
            raise ValueError(f"folder {folder.path} holds no finished sample yet")
        radii = study.get("radii") or [study["radius"] or getattr(some, "radius", np.nan)] * count
        seeds = [seed_of(int(study["seed"]), k) if "seed" in study else None for k in range(count)]
        outcomes = tuple(
            each or Outcome(radius, seed, failure="not finished")
            for each, radius, seed in zip(found, radii, seeds, strict=False)
        )
        known = {"dim": some and len(some.result.center), "confidence": DEFAULT_CONFIDENCE}
        return cls._of(known | plan | {"boundaries": study["boundary"]}, outcomes)

    @property
    def results(self) -> list[Any]:
        """Each sample's result for the first of `boundaries`, or None where it failed. Those for
        all are in ``outcomes[k].results``."""
        return [outcome.result for outcome in self.outcomes]

    @property
    def failures(self) -> list[Outcome]:
        """The samples that failed, each with its ``radius``, ``seed`` and ``failure``."""
        return [outcome for outcome in self.outcomes if outcome.result is None]

    @property
    def converged(self) -> bool:
        """Whether every sample was computed to the tolerance."""
        return not problems(self.outcomes)

    @property
    def _noun(self) -> str:
        return "window" if EMBEDDED in self.boundaries else "cell"

    @property
    def _places(self) -> dict[str, tuple[int, str]]:
        """Per quantity, which of a sample's results holds it, and under what name."""
        places: dict[str, tuple[int, str]] = {}
        for index, boundary in enumerate(self.boundaries):
            if boundary == EMBEDDED:
                has_A0 = any(outcome.A0 is not None for outcome in self.outcomes)
                places |= {name: (index, name) for name in (*NAMES, *["A0"] * has_A0, "filtered")}
            else:
                places[boundary if self.boundaries[1:] else "A"] = index, "A"
        return places

    @property
    def values(self) -> dict[str, Array]:
        """Per quantity, its value in each sample, along the first axis. NaN where one failed.

        A window gives "A1", "A2", "A3", "a3" and "filtered". A box gives "A", or in a study of
        several boundaries the name of its own.
        """
        values = {}
        for name, (index, attribute) in self._places.items():
            shape = () if name == "a3" else (self.dim, self.dim)
            values[name] = np.full((len(self.outcomes), *shape), np.nan)
            for k, outcome in enumerate(self.outcomes):
                if outcome.results:
                    holder = outcome if name == "A0" else outcome.results[index]
                    values[name][k] = getattr(holder, attribute)
        return values

    @property
    def _fractions(self) -> dict[str, Array]:
        """Per material, its volume fraction in each sample. NaN where one failed."""
        names = dict.fromkeys(name for r in self.results if r for name in r.volume_fractions)
        return {
            name: np.array(
                [r.volume_fractions.get(name, 0.0) if r else np.nan for r in self.results]
            )
            for name in names
        }

    @property
    def _shown_fractions(self) -> dict[str, Array]:
        return dict(islice(self._fractions.items(), _MOST_SHOWN))

    def to_csv(self, path: PathLike) -> None:
        """Write one row per sample."""
        header, values = ["radius", "seed", "converged", "error", "ndof"], self.values
        values |= {f"fraction_{name}": shares for name, shares in self._fractions.items()}
        for name, array in values.items():
            header += [
                "_".join([name, "".join("xyz"[k] for k in index)]).rstrip("_")
                for index in np.ndindex(array.shape[1:])
            ]
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow([*header, "message"])
        for index, outcome in enumerate(self.outcomes):
            found = outcome.result
            converged = not problems((outcome,))
            status = [converged, outcome.error, found.ndof] if found else [False, "", ""]
            entries = [
                "" if math.isnan(x) else x
                for array in values.values()
                for x in array[index].ravel().tolist()
            ]
            message = _as_text(outcome.message)
            writer.writerow([outcome.radius, outcome.seed, *status, *entries, message])
        write_text(path, text.getvalue())
