"""What is derived from a graph once, and shared by every table that it is fitted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmfi.arrays import Columns
from pmfi.data.table import Table
from pmfi.data.treatment import Treatment
from pmfi.graph.joint import Joint
from pmfi.model.formula.regressions import Recipe, Regression
from pmfi.model.formula.scaling import Scaling
from pmfi.model.missingness import Missingness
from pmfi.model.prepared import PreparedModel

_NOISE = 20_190_024  # A seed from which no user will have simulated a column.


@dataclass(frozen=True)
class Structure:
    """A graph's row functions, with the regressions that pmfi wrote into it."""

    joint: Joint
    labels: Sequence[str]
    recipes: Sequence[Recipe] = ()
    regressions: Sequence[Regression] = ()

    def prepare(
        self,
        table: Table,
        missingness: Missingness | None,
        priors: Mapping[str, tuple[float, float]] | None = None,
        indicators: Columns | None = None,
    ) -> PreparedModel:
        """The structure with the settings that suit `table`. The caller supplies `graph`."""
        indicators = dict(indicators or {})
        # Where a value is never missing, these run to infinity and do no harm.
        explained = {f"{name}: Intercept" for name in indicators}
        # Checks of what the data identify need random effects that vary.
        noise = np.random.default_rng(_NOISE).standard_normal((len(self.joint.effects), len(table)))
        indicators |= dict(zip(self.joint.effects, noise, strict=True))
        if missingness is not None:
            indicators[missingness.indicator] = table[missingness.column].unknown.astype(float)
        columns = {name: column.plausible for name, column in table.columns.items()}
        joint = replace(self.joint, arms=len(Treatment.of(table[self.joint.treatment]).arms))
        scaling = Scaling(joint, table, columns | indicators, priors or {})
        scaling.explained |= explained
        joint = scaling.run(self.recipes, self.regressions)
        if missingness is not None:
            response = self.regressions[-1]
            scaling.warnings += missingness.weakness(table)
            scaling.explained.update(response.slopes[0].labels[:-1])
            scaling.explained.add(f"{missingness.indicator}: Intercept")
            if missingness.coefficient is not None:
                last = joint.layout.places[response.slopes[0].key][0].stop - 1
                scaling.held[last] = missingness.coefficient
        start, free = joint.start(), np.ones(joint.layout.size, dtype=bool)
        start[list(scaling.starts)] = list(scaling.starts.values())
        start[list(scaling.held)] = list(scaling.held.values())
        free[list(scaling.held)] = False
        submodels = {
            x.equation.response: (x.equation.text, str(x.choice)) for x in self.regressions
        }
        modifiers, treatment_terms = None, 0
        for item in self.regressions:
            if item.equation.response == joint.outcome:
                modifiers = frozenset().union(*(x for x in item.columns if joint.treatment in x))
                treatment_terms = item.columns.count(frozenset([joint.treatment]))
        return PreparedModel(
            joint,
            table,
            start,
            free,
            list(self.labels),
            submodels,
            scaling.priors,
            graph=lambda _: NotImplemented,
            indicators=indicators,
            modifiers=modifiers,
            treatment_terms=treatment_terms,
            aliased=scaling.aliased,
            explained=frozenset(scaling.explained),
            notes=scaling.notes,
            warnings=scaling.warnings,
        )
