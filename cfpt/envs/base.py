"""What every environment provides."""

from abc import abstractmethod

from cfpt.envs.task import Task
from cfpt.settings import Settings


class Environment(Settings):
    """The base of every source of logs. Subclass it and write :meth:`task`.

    Annotated fields are validated settings, and become keys under ``env.``.
    """

    @abstractmethod
    def task(self, seed: int) -> Task:
        """The cohorts of one seed. The same seed must give the same task."""

    def result_columns(self) -> dict[str, float | str]:
        """Settings worth a column of their own in results.csv."""
        return {}

    def fingerprint(self) -> str:
        """A digest of data that the settings do not determine, such as the contents of files."""
        return ""

    def modules(self) -> tuple[str, ...]:
        """Modules whose code decides the task, beyond the class's own and what that imports."""
        return ()

    def describe(self) -> str:
        """What to tell the user before fitting. Raises `InputError` if the data is unusable."""
        return ""
