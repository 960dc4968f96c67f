import pytest
from clients import Endpoint
from peer import Peer
from processes import BINARY, free_address, processes_in


@pytest.fixture
def spawn(tmp_path):
    with processes_in(tmp_path) as spawn:
        yield spawn


@pytest.fixture
def start_node(spawn):
    def start_node(nats_url, **variables):
        node = Endpoint(free_address(), "token")
        env = {
            "LISTEN_ADDR": node.address,
            "NATS_URL": nats_url,
            "SSE_AUTHENTICATION_TOKEN": node.token,
        }
        process = spawn([BINARY, "serve"], env | variables)
        node.becomes_healthy()
        return process, node

    return start_node


@pytest.fixture
def peer():
    with Peer() as peer:
        yield peer
        peer.shutdown()


@pytest.fixture
def flagsmith():
    """A second peer, so that a mirror can outlast the first one's failure."""
    with Peer() as peer:
        yield peer
        peer.shutdown()
