"""What it takes to turn a run's chunks into its results: no input file, and none of the user's code."""

import io
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from ruamel.yaml import YAML

from .._config.reading import SweepPoint
from .._config.schema import Config, Plot


class Outline(NamedTuple):
    """`labels` has each sweep point's columns, and `config_text` is the config as it was run."""

    name: str | None
    description: str
    seed: int
    seeds: int
    labels: list[dict[str, Any]]
    pictures: list[Plot]
    config_text: str

    @staticmethod
    def of(config: Config, points: Sequence[SweepPoint]) -> "Outline":
        yaml, text, labels = YAML(), io.StringIO(), [point.labels for point in points]
        yaml.default_flow_style = None
        yaml.dump(config.model_dump(mode="json", exclude_none=True), text)
        return Outline(
            config.name, config.description, config.seed, config.seeds, labels, config.pictures, text.getvalue()
        )

    def to_json(self) -> str:
        return json.dumps(self._asdict() | {"pictures": [spec.model_dump() for spec in self.pictures]})

    @staticmethod
    def from_json(text: str) -> "Outline":
        fields = json.loads(text)
        return Outline(**fields | {"pictures": [Plot(**spec) for spec in fields["pictures"]]})
