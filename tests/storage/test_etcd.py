"""RecordStores and elections in a real etcd, with its default limits."""

import numpy as np
import pytest

from geminet.errors import InputError
from geminet.storage.election import Election
from geminet.storage.etcd import (
    Etcd,
    EtcdFull,
    Members,
    delete,
    keys_under,
    one_key,
    parse_endpoints,
    put,
)
from geminet.storage.etcd_records import EtcdRecordStore
from geminet.storage.record_store import StorageError, TermEnded
from geminet.tls import TlsFiles
from harness.etcd import free_ports, running_etcd, running_members
from harness.waiting import eventually
from tests.support.certificates import Authority

MIB = 2**20


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with running_etcd(tmp_path_factory.mktemp("etcd")) as running:
        yield running


@pytest.fixture
def prefix(request):
    return f"/{request.node.name}"


def member(etcd, prefix, client=None):
    election = Election(etcd.client(), prefix, lease_seconds=600)
    return election, EtcdRecordStore(client or etcd.client(), f"{prefix}/state", election)


def leader(etcd, prefix, client=None):
    election, store = member(etcd, prefix, client)
    assert election.campaign("http://first", None)
    store.read()
    return election, store


def noise(size):
    return np.random.default_rng(size).bytes(size)


def test_a_follower_reads_only_what_changed_whatever_its_size(etcd, prefix):
    (_, store), (_, follower) = leader(etcd, prefix), member(etcd, prefix)
    records = {"matrix": noise(5 * MIB + 1), "zeros": bytes(9 * MIB), "empty": b""}
    records |= {f"labels/{number}": noise(16_000 + number) for number in range(150)}
    store.write(records)
    assert follower.read() == records
    assert follower.read() == store.read() == {}
    changes = {"matrix": noise(2 * MIB), "zeros": None, "labels/1": b"small"}
    store.write(changes)
    assert follower.read() == changes
    chunks, _ = etcd.client().range(keys_under(f"{prefix}/state/chunks/") | {"keys_only": True})
    assert len(chunks) == 2


def test_a_deposed_leader_that_does_not_know_it_cannot_write(etcd, prefix):
    (first, old), (second, new) = leader(etcd, prefix), member(etcd, prefix)
    old.write({"key": b"first"})
    assert second.campaign("http://second", None) is None
    etcd.client().call("lease/revoke", {"ID": first.term.lease})
    assert second.campaign("http://second", None).generation > first.term.generation
    assert first.leader().rest == "http://second"
    assert first.term.seconds_left
    with pytest.raises(TermEnded, match="another daemon has taken over"):
        old.write({"key": b"stale"})
    assert not first.term.seconds_left
    assert new.read() == {"key": b"first"}


def test_a_renewal_notices_that_the_key_has_been_deleted(etcd, prefix):
    election, _ = leader(etcd, prefix)
    election.renew(election.term)
    assert election.term.seconds_left
    etcd.client().commit([], [delete(one_key(f"{prefix}/leader"))])
    election.renew(election.term)
    assert not election.term.seconds_left


def test_a_write_whose_answer_is_lost_is_found_to_have_been_stored(etcd, prefix):
    client, answered = etcd.client(), []
    _, store = leader(etcd, prefix, client)

    def commit(*transaction):
        answered.append(Etcd.commit(client, *transaction))
        if len(answered) == 1:
            raise StorageError("timed out")
        return answered[-1]

    client.commit = commit
    store.write({"key": b"once"})
    store.write({"next": b"too"})
    assert [bool(revision) for revision in answered] == [True, False, True]
    assert member(etcd, prefix)[1].read() == {"key": b"once", "next": b"too"}


def test_a_member_that_is_down_is_passed_over(etcd, prefix):
    endpoints = parse_endpoints(f"127.0.0.1:{free_ports(1)[0]},{etcd.url}")
    election, store = member(etcd, prefix, Etcd(endpoints, None, 10))
    election.campaign("http://first", None)
    store.write({"key": b"value"})
    assert member(etcd, prefix)[1].read() == {"key": b"value"}


@pytest.mark.parametrize("leads", [False, True], ids=["a follower", "its leader"])
def test_a_paused_member_is_passed_over_and_remembered(tmp_path, leads):
    with running_members(tmp_path, 3, "--election-timeout=500", "--heartbeat-interval=50") as found:
        slow, *others = sorted(found, key=lambda one: one.leads() != leads)
        members = Members(parse_endpoints(",".join(one.url for one in (slow, *others))))
        # Clients that waited for the paused member would outlast the test.
        election = Election(Etcd(members, None, 3600), "/slow", lease_seconds=600)
        store = EtcdRecordStore(Etcd(members, None, 3600), "/slow/state", election)
        with slow.paused():
            assert election.campaign("http://first", None)
            assert str(members.in_turn()[0]) != slow.url
            store.read()
            for number in range(3):
                store.write({"key": noise(MIB + number)})
            election.renew(election.term)
        eventually(slow.answers)  # What it was sent meanwhile changes nothing.
        election.renew(election.term)
        assert election.term.seconds_left
        assert member(slow, "/slow")[1].read() == {"key": noise(MIB + 2)}


def test_a_campaign_that_is_sent_twice_is_won(etcd, prefix):
    client = etcd.client()
    client.commit = lambda *transaction: [Etcd.commit(client, *transaction) for _ in "12"][-1]
    election = Election(client, prefix, lease_seconds=600)
    assert election.campaign("http://first", None)
    assert etcd.client().commit([election.term.fence], [])


def test_an_etcd_without_its_gateway_is_named(tmp_path):
    def complaint():
        with pytest.raises(StorageError) as refused:
            etcd.client().get("anything")
        return str(refused.value)

    with running_members(tmp_path, 1, "--enable-grpc-gateway=false", wait=False) as (etcd,):
        assert "--enable-grpc-gateway" in eventually(complaint, lambda said: "refused" not in said)


def test_a_missing_chunk_and_a_newer_format_are_named(etcd, prefix):
    election, store = leader(etcd, prefix)
    store.write({"matrix": noise(MIB)})
    etcd.client().commit([], [delete(keys_under(f"{prefix}/state/chunks/"))])
    with pytest.raises(InputError, match="state: it is damaged: the record 'matrix'"):
        member(etcd, prefix)[1].read()
    etcd.client().commit([], [put(f"{prefix}/cluster", b'{"format_version": 2}')])
    with pytest.raises(InputError, match="has format 2"):
        election.campaign("http://first", None)


def test_over_mutual_tls_a_full_etcd_refuses_and_the_leader_stays(tmp_path):
    authority = Authority(tmp_path)
    own, flags = authority.issue("etcd"), ["--client-cert-auth", "--quota-backend-bytes", 4 * MIB]
    flags += ["--cert-file", own.cert, "--key-file", own.key, "--trusted-ca-file", own.ca]
    with running_etcd(tmp_path, *flags, tls=authority.issue("daemon").client_context()) as etcd:
        stranger = Etcd(parse_endpoints(etcd.url), TlsFiles(ca=own.ca).client_context(), 10)
        with pytest.raises(StorageError):
            stranger.get("anything")
        (election, store), stored = leader(etcd, "/full"), None
        with pytest.raises(EtcdFull, match="space exceeded"):
            for number in range(1000):
                store.write({"key": noise(MIB + number)})
                stored = noise(MIB + number)
        election.renew(election.term)
        assert store.failing and election.term.seconds_left
        assert member(etcd, "/full")[1].read() == {"key": stored}


def test_a_password_in_an_address_is_refused_and_not_repeated():
    with pytest.raises(InputError) as refused:
        parse_endpoints("https://root:hunter2@etcd:2379")
    assert "hunter2" not in str(refused.value)
