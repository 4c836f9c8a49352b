"""Non-negative Tucker models of the present cells."""

import numpy as np

from mach_spark.decomposition.core_starts import CoreProblem, affordable_core
from mach_spark.decomposition.descent import Arrays
from mach_spark.decomposition.gaps.rows import RowSolver
from mach_spark.decomposition.gaps.tucker import TuckerFamily
from mach_spark.decomposition.tucker.filling import filled
from mach_spark.decomposition.tucker.non_negative_als import improved_core, start_on_core, times
from mach_spark.distributed.projection import core_of
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.cp_form import unit_columns
from mach_spark.models.form import missed_by
from mach_spark.models.tucker_form import Tucker
from mach_spark.tensor import dense
from mach_spark.tensor.geometry import Shape


class NonNegativeFamily(TuckerFamily):
    """It settles too slowly to compare ranks by, so those are given or chosen beforehand."""

    def start(self, tensor: Tensor, ranks: Shape) -> Arrays:
        """The core moves slowly among gaps, so a plain Tucker model fills them for the start."""
        plain = TuckerFamily(self.options.plain())
        rough = plain.form(plain.start(tensor, ranks))
        compressed = filled(tensor, rough, affordable_core(tensor, ranks))
        problem = CoreProblem.around(tensor, compressed, self.options)
        *factors, core = start_on_core(problem, ranks)
        if self.offsets:
            for factor in factors:
                factor[:, 0] = factor[:, 0].mean()
        units, lengths = zip(*map(unit_columns, factors), strict=True)
        core = problem.unit * dense.multiply(core, list(map(np.diag, lengths)))
        return self.roughly(tensor, [*units, core]).best

    def better_core(self, solver: RowSolver, model: Tucker) -> np.ndarray:
        """Fit the core to the data with the model's own values in its gaps."""
        with missed_by(solver.tensor, model) as missed:
            projected = core_of(missed, model.factors)
        grams = [factor.T @ factor for factor in model.factors]
        return improved_core(model.core, grams, projected + times(model.core, grams))
