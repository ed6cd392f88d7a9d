from collections.abc import Iterator

import pytest
import scripted
from rig import STOCKED, Pair, Service, start


@pytest.fixture(scope="session")
def model(tmp_path_factory: pytest.TempPathFactory) -> list[str]:
    return ["--private-model", scripted.save(tmp_path_factory.mktemp("model"))]


@pytest.fixture(scope="session")
def drafts(tmp_path_factory: pytest.TempPathFactory) -> list[str]:
    drafter = scripted.save(tmp_path_factory.mktemp("drafter"), slips_every=7)
    return ["--public-model", drafter, "--draft-length", "4", "--copying", "false"]


@pytest.fixture(scope="session")
def gateway(model: list[str], drafts: list[str]) -> Iterator[Service]:
    """At the level `step`, with a server of its own."""
    with start("gateway", *model, *drafts, "--log-level", "trace") as service:
        yield service


@pytest.fixture(scope="session")
def rows(model: list[str], drafts: list[str]) -> Iterator[Service]:
    with start("gateway", *model, *drafts, "--disclosure", "rows") as service:
        yield service


@pytest.fixture
def pair(model: list[str], drafts: list[str]) -> Iterator[Pair]:
    """A server and its gateway, with a full stock."""
    patient = ["--link-timeout", "600"]
    flags = [*drafts, *patient, "--max-queue", "1", "--reconnects", "1"]
    with (
        start("server", *model, *patient) as server,
        start("gateway", "--connect", server.address, *flags) as gateway,
    ):
        gateway.wait_for(STOCKED, 1)
        yield server, gateway
