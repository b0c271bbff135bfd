"""Runs tasks here or on a Dask cluster, and gives their answers once each and in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from gridlens._errors import GridlensError, InputError
from gridlens._version import __version__

if TYPE_CHECKING:
    from distributed import Client

Cluster: TypeAlias = "Client | str | None"
_Answer = TypeVar("_Answer")

# One runs and one is on its way, which bounds the memory of the client and the scheduler.
_TASKS_A_THREAD = 2
_FEWEST_THREADS = 2  # assumed of a cluster that is still starting


class WorkersLostError(GridlensError):
    """Dask gave up on a task, since every worker that ran it died."""


class Workers:
    """Runs tasks. They have no side effects, so Dask may run one again when a worker is lost."""

    def __init__(self, client: Any, cleanup: ExitStack) -> None:
        self._client, self._cleanup = client, cleanup

    def map(
        self,
        task: Callable[..., _Answer],
        shared: Any,
        items: Iterable[Any],
        lost: Callable[[WorkersLostError], _Answer] | None = None,
    ) -> Iterator[_Answer]:
        """task(shared, item) for each item. Only a few items are taken ahead of the answers.

        `shared` is sent once, and each task on a cluster has its own `copy()` of it. `lost` gives
        the answer of a task that Dask gave up on, which is otherwise an error.
        """
        if self._client is None:
            yield from (task(shared, item) for item in items)
            return
        job = _Job(self._client, shared, lost)
        self._cleanup.callback(job.cancel)
        for item in items:
            job.add(_Parcel((__version__, task, item)))
            while job.is_full():
                yield job.take()
        while job.pending:
            yield job.take()


@contextmanager
def workers_of(client: Cluster) -> Iterator[Workers]:
    """A client made here from an address is closed at the end. The caller's is left open."""
    with ExitStack() as cleanup:
        yield Workers(None if client is None else _connect(client, cleanup), cleanup)


def _connect(client: Cluster, cleanup: ExitStack) -> Any:
    if find_spec("distributed") is None:
        raise InputError("a cluster needs Dask: install gridlens[cluster]")
    from distributed import Client

    if isinstance(client, Client):
        if client.asynchronous or client.status != "running":
            raise InputError("the Dask client must be open, and not asynchronous")
        return client
    # Dask would take an empty address as a wish to start a cluster.
    if not isinstance(client, str) or not client.strip():
        raise InputError(f"client is a Dask Client or a scheduler's address, not {client!r}")
    try:
        connected = Client(client, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler can be reached at {client}: {error}") from None
    cleanup.callback(connected.close)
    return connected


class _Job:
    """The tasks that are out on a cluster, oldest first."""

    def __init__(
        self, client: Any, shared: Any, lost: Callable[[WorkersLostError], Any] | None
    ) -> None:
        self._client, self._shared, self._lost = client, _Parcel(shared), lost
        # The result of a task can be made again. Scattered data would be lost with its worker.
        self._sent = self._submit(_opened, self._shared)
        self.pending: deque[tuple[Any, _Parcel]] = deque()

    def add(self, work: "_Parcel") -> None:
        self.pending.append((self._submit(_run, self._sent, work), work))

    def is_full(self) -> bool:
        """Whether to take an answer before adding a task."""
        threads = max(sum(self._client.nthreads().values()), _FEWEST_THREADS)
        count = len(self.pending)
        return count >= _TASKS_A_THREAD * threads or (count > 0 and self.pending[0][0].done())

    def take(self) -> Any:
        from distributed import KilledWorker, wait

        future, work = self.pending[0]
        try:
            answer = future.result()
        except KilledWorker:
            # Dask blames every task that a dead worker had, so this one is tried again by itself.
            with self._client.as_current():
                wait([other for other, _ in self.pending])
            answer = self._retry_alone(work)
        self.pending.popleft()
        return answer

    def cancel(self) -> None:
        self._client.cancel([self._sent, *(future for future, _ in self.pending)])

    def _retry_alone(self, work: "_Parcel") -> Any:
        from distributed import KilledWorker

        self._sent = self._submit(_opened, self._shared)  # it may have been blamed too
        try:
            return self._submit(_run, self._sent, work).result()
        except KilledWorker:
            text = "each worker that took a task died, perhaps for lack of memory"
            error = WorkersLostError(text)
            if self._lost is None:
                raise error from None
            return self._lost(error)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        import dask

        # A chunk is large on purpose, and only a few are out at once.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._client.submit(function, *arguments, pure=False)


class _Parcel:
    """A pickled argument, which Dask does not search for tasks and the scheduler does not load.

    Loading an estimator would analyse its network.
    """

    def __init__(self, content: Any) -> None:
        import cloudpickle

        self.data = cloudpickle.dumps(content)


def _opened(parcel: _Parcel) -> Any:
    import cloudpickle

    return cloudpickle.loads(parcel.data)


def _run(shared: Any, work: _Parcel) -> Any:
    version, task, item = _opened(work)
    if version != __version__:
        raise InputError(f"a worker has gridlens {__version__}, and the client {version}")
    return task(shared.copy(), item)
