"""The interface that the stages use for any database."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from gridlens._errors import InputError
from gridlens._live.closing import Closing
from gridlens._live.outage import Outage
from gridlens._live.storage import schema
from gridlens._live.storage.schema import Table

Row = tuple[Any, ...]

KEEP = "DO NOTHING"  # a row whose key is taken leaves the stored one as it is


class Database(Closing):
    """One connection, for one thread at a time. Any call may raise Outage.

    Statements mark their parameters with `?`. Outside a transaction each commits by itself.
    """

    _BEGIN: str
    _TABLE_NAMES: str
    _connection: Any

    def query(self, sql: str, *parameters: object) -> list[Row]:
        with self._translate_errors():
            return list(self._run(sql, parameters).fetchall())

    def execute(self, sql: str, *parameters: object) -> int:
        """The number of rows that were changed."""
        with self._translate_errors():
            return int(self._run(sql, parameters).rowcount)

    def first_time(self, table: str, feeder: str, start_us: int, end_us: int) -> int | None:
        """The earliest time of a feeder's rows in a daily table, in [`start_us`, `end_us`)."""
        sql = f"SELECT time_us FROM {table} WHERE feeder = ? AND time_us >= ? AND time_us < ?"
        rows = self.query(f"{sql} ORDER BY 1 LIMIT 1", feeder, start_us, end_us)
        return rows[0][0] if rows else None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.execute(self._BEGIN)
        try:
            yield
            self.execute("COMMIT")
        except BaseException:
            with suppress(Outage):
                self.execute("ROLLBACK")
            raise

    def prepare(self) -> None:
        """Make the tables in an empty database, or check the version of those that are there."""
        if "gridlens_schema" not in self._table_names():
            with self.transaction():
                self.lock("schema")
                self._create()
        found = [version for (version,) in self.query("SELECT version FROM gridlens_schema")]
        if found != [schema.VERSION]:
            version = found[0] if found else "none"
            raise InputError(
                f"the database has schema version {version}, and this gridlens reads only "
                f"version {schema.VERSION}"
            )

    def _table_names(self) -> set[str]:
        return {name for (name,) in self.query(self._TABLE_NAMES)}

    def _create(self) -> None:
        names = self._table_names()
        if "gridlens_schema" in names:
            return
        if taken := names & {table.name for table in schema.TABLES}:
            raise InputError(
                f"the database has a table '{min(taken)}' that is not the monitor's; "
                "give the monitor a database of its own"
            )
        for table in schema.TABLES:
            self._create_table(table)
        for statement in schema.AFTER_TABLES:
            self.execute(statement)
        self.execute("CREATE TABLE gridlens_schema (version bigint NOT NULL)")
        self.execute("INSERT INTO gridlens_schema VALUES (?)", schema.VERSION)

    def close(self) -> None:
        self._connection.close()

    @abstractmethod
    def insert(
        self, table: Table, rows: Sequence[Row], returning: Sequence[str] = (), conflict: str = KEEP
    ) -> list[Row]:
        """Within a transaction, add the rows whose keys are new, and give those columns of them."""

    @abstractmethod
    def lock(self, job: str) -> None:
        """Wait for the exclusive lock named `job`, and hold it until this transaction ends."""

    @abstractmethod
    def claim(self, job: str) -> AbstractContextManager[bool]:
        """Try an advisory lock: False if another connection has `job`. It only avoids rework."""

    @abstractmethod
    def oldest_span(self, table: Table) -> tuple[int, int] | None:
        """The start and end of the first piece of a daily table that `drop_span` can remove."""

    @abstractmethod
    def drop_span(self, table: Table, start_us: int, end_us: int) -> None: ...

    @abstractmethod
    def _create_table(self, table: Table) -> None: ...

    @abstractmethod
    def _run(self, sql: str, parameters: Sequence[object]) -> Any:
        """The driver's cursor."""

    @abstractmethod
    def _translate_errors(self) -> AbstractContextManager[None]:
        """Turns the driver's errors into Outage or InputError."""
