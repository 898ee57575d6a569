"""The folder in which a study keeps its finished samples."""

import logging
from pathlib import Path
from typing import Any

from ..common.files import NewerFormatError, PathLike, as_path, plain, read_json, write_json
from .samples import Outcome

_log = logging.getLogger(__name__)
_STUDY, _SAMPLE = ("study", 2), ("sample", 3)
_OF_OLDER_FOLDERS = {"method": "fem", "boundary": ["embedded"]}


class Folder:
    def __init__(self, path: PathLike) -> None:
        self.path = as_path(path, "folder")
        self._manifest = self.path / "study.json"

    def contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The description that identifies its study, and the plan of the latest run."""
        if not self._manifest.exists():
            raise ValueError(f"folder {self.path} holds no study: it has no study.json")
        with read_json(self._manifest, *_STUDY) as stored:
            return _OF_OLDER_FOLDERS | stored["study"], dict(stored.get("plan", {}))

    def claim(self, description: dict[str, Any]) -> None:
        """Refuse a folder of another study."""
        if self._manifest.exists():
            theirs = self.contents()[0]
            for key, value in plain(description).items():
                if theirs.get(key) != value:
                    raise self._foreign(f"its {key} differs")
        elif self.count:
            raise self._foreign("it has samples but no study.json")

    def announce(self, description: dict[str, Any], plan: dict[str, Any]) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        write_json(self._manifest, *_STUDY, {"study": description, "plan": plan})

    def _foreign(self, reason: str) -> ValueError:
        return ValueError(
            f"folder {self.path} belongs to a different study: {reason}; choose another folder"
        )

    def _file(self, index: int) -> Path:
        return self.path / f"sample-{index:05d}.json"

    @property
    def count(self) -> int:
        """Of the samples up to the last that is stored."""
        numbers = (path.stem.removeprefix("sample-") for path in self.path.glob("sample-*.json"))
        return max((int(each) + 1 for each in numbers if each.isdecimal()), default=0)

    def load(self, index: int, fingerprint: str | None = None) -> Outcome | None:
        try:
            with read_json(self._file(index), *_SAMPLE) as stored:
                outcome, theirs = Outcome._restored(stored), stored["fingerprint"]
        except FileNotFoundError:
            return None
        except NewerFormatError:
            raise
        except ValueError as error:
            _log.warning("a stored sample counts as unfinished: %s", error)
            return None
        if fingerprint not in (None, theirs):
            raise self._foreign(f"the medium of sample {index} differs")
        return outcome

    def store(self, index: int, fingerprint: str, outcome: Outcome) -> None:
        write_json(self._file(index), *_SAMPLE, outcome._stored() | {"fingerprint": fingerprint})
