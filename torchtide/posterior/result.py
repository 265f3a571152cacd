"""What a fit found, field by field. The store writes it as result.json, and docs/runs.md describes each field."""

from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

FORMAT = 5


class Estimate(TypedDict):
    """The posterior mean, sd and 95% interval of one number."""

    mean: float
    sd: float
    lo: float
    hi: float


class Delay(Estimate):
    probability: float
    spread: NotRequired[Estimate]
    range: NotRequired[list[float]]  # the shortest and longest, if it varies


class Term(Estimate):
    """A candidate term of one equation. Its estimate is None if no model has it."""

    term: str
    pip: float  # posterior inclusion probability
    selected: bool
    fitted: NotRequired[str]  # with the values of its constants


class Outlier(TypedDict):
    record: int
    time: float
    state: str


class Sensitivity(TypedDict):
    """The lowest and highest probabilities under other priors."""

    probability_of_delay: list[float]
    pip: dict[str, dict[str, list[float]]]


class DataRead(TypedDict):
    rows: int
    records: int
    step: float
    time: str
    dates: list[float] | None  # the origin and the unit of time, in seconds
    labels: dict[str, str]
    notes: list[str]
    annotations: list[str]
    record_labels: list[str]


@dataclass(kw_only=True)
class Result:
    """A field's default means that it does not apply to this fit, or that an earlier format did not have it."""

    # What was fitted
    format: int = FORMAT
    method: str
    seed: int
    data: DataRead
    states: list[str]
    inputs: list[str]
    delay_range: list[float]
    library_note: str = ""

    # The answer
    verdict: str = ""
    verdict_note: str = ""
    probability_of_delay: float
    delays: dict[str, Delay]
    equations: dict[str, list[Term]]
    constants: dict[str, Estimate]
    hidden: list[str] = field(default_factory=list)
    readings: dict[str, str] = field(default_factory=dict)
    curves: dict[str, dict[str, Any]] = field(default_factory=dict)
    links: list[dict[str, Any]] = field(default_factory=list)
    common_drivers: list[list[str]] = field(default_factory=list)
    noise: dict[str, float]
    noise_law: dict[str, str]
    noise_memory: float = 0.0
    noise_floor: dict[str, float] = field(default_factory=dict)
    scale: dict[str, str]
    unexplained: dict[str, float]
    outliers: list[Outlier]

    # The kind of the leading model
    explanation: str | None = None
    no_mechanism: str | None = None
    has_formula: bool = True
    description: dict[str, Any] | None = None
    is_plant: bool = False
    is_network: bool = False
    in_steps: bool = False
    has_bent_sensor: bool = False
    bent_sensors: list[str] = field(default_factory=list)

    # Its rivals, and how sure the answer is
    alternatives: list[dict[str, Any]]
    explanations: dict[str, float] = field(default_factory=dict)
    weighed: list[str] = field(default_factory=list)
    orders: dict[str, float] = field(default_factory=dict)
    path_orders: dict[str, Any] = field(default_factory=dict)
    delay_profile: dict[str, list[float]] | None = None
    out_of_budget: list[str] = field(default_factory=list)
    sensitivity: Sensitivity | None = None
    checks: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any]
    warnings: list[str] = field(default_factory=list)

    # What follows from the draws
    process: list[dict[str, Any]] = field(default_factory=list)
    steady_states: list[dict[str, Any]] | None = None
    steady_note: str | None = None
    holdout: dict[str, Any] | None = None
    changing_delays: list[str] = field(default_factory=list)

    # Of a model file
    model: dict[str, Any] | None = None
    engine: str | None = None
    parameters: dict[str, Estimate] = field(default_factory=dict)
    between: dict[str, Estimate] = field(default_factory=dict)
    history: dict[str, Estimate] = field(default_factory=dict)
    priors: dict[str, dict[str, Any]] = field(default_factory=dict)
    per_record: list[str] = field(default_factory=list)
    stiff: bool = False

    # What builds the model again from the stored draws, and starts an update
    library_states: list[str]
    terms: list[str] = field(default_factory=list)
    delay_names: list[str] = field(default_factory=list)
    custom_terms: list[str] = field(default_factory=list)
    functions: dict[str, int] = field(default_factory=dict)
    networks: list[str] = field(default_factory=list)
    direct: list[list[str]] = field(default_factory=list)
    free_past: bool = True
    starts: dict[str, Any] = field(default_factory=dict)
