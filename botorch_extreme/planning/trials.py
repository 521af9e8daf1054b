"""The points that a study has tried, and what came of each."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class TrialData:
    """Every point tried, in the order of the trials. Each mask has one entry for each.

    Attributes:
        X: `n x d` inputs.
        results: For each steering output and any other that has a result, `n x 2` values and
            standard errors. NaN where there is none.
        outputs: The outputs that steer.
        completed: Has a result for a steering output.
        pending: A result is still expected.
        failed: Marked as failed or abandoned, or a steering output is not finite.
    """

    X: Tensor
    results: dict[str, Tensor]
    outputs: list[str]
    completed: Tensor
    pending: Tensor
    failed: Tensor

    @property
    def count(self) -> int:
        """The number of runs that count toward the stages."""
        return int(self.completed.sum())

    def observations(self, output: str, count: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Return one output's `m x d` inputs, `m` values and `m` standard errors.

        Args:
            output: Its name.
            count: If given, only the first so many completed runs are looked at.
        """
        y, sem = self.results[output].T
        kept = y.isfinite()
        if count is not None:
            kept &= self.completed.cumsum(dim=0) <= count
        return self.X[kept], y[kept], sem[kept]

    def varying_outputs(self) -> list[str]:
        """Return the steering outputs that have taken more than one value."""
        return [name for name in self.outputs if len(self.observations(name)[1].unique()) > 1]
