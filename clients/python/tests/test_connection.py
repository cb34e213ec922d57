import socket
import subprocess

import pytest
from conftest import new_queue, serving

from leasehold import AccessDenied, Client, OutcomeUnknown, ServerTooOld, Unavailable, Worker


def test_a_server_that_is_down_is_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(Unavailable, match=f"cannot reach a server at {url}.*refused"):
            Client(url, timeout=1).queue().enqueue()


def test_the_grpc_port_is_recognised(server):
    with pytest.raises(Unavailable, match="gRPC port"):
        Client(f"http://{server[0]}", timeout=1).queue().enqueue()


@pytest.mark.parametrize(
    ("response", "error", "message"),
    [
        ((200, b'{"version": "0.2.0"}'), ServerTooOld, r"version 0\.2\.0, and this client needs 0\.3\.0"),
        ((502, b"<h1>Bad\x1b Gateway</h1>"), Unavailable, r"HTTP 502 .* proxy's: Bad\\x1b Gateway"),
        ((200, b"<p>Please sign in</p>"), Unavailable, "HTTP 200 .* Please sign in"),
        ((200, b'{"ok": true}'), Unavailable, "not a Leasehold server"),
        ((404, b"not found"), Unavailable, "HTTP 404 .* too old"),
        ((403, b"Forbidden"), AccessDenied, "HTTP 403"),
    ],
)
def test_a_wrong_server_gets_no_task_and_is_described(proxy, response, error, message):
    proxy.meddle = lambda *_: response
    with pytest.raises(error, match=message):
        Client(proxy.url, timeout=1).queue().enqueue()
    assert proxy.requests("EnqueueTasks") == []


def test_the_version_is_asked_for_once_on_a_connection(proxy, queue):
    proxy.meddle = lambda method, _, forward: (200, b'{"version": "0.10.0"}') if "Info" in method else forward()
    proxied = Client(proxy.url).queue(queue.name)
    proxied.get_task(proxied.enqueue().name)
    assert [method for method, _ in proxy.calls] == ["GetServerInfo", "EnqueueTasks", "GetTask"]


def test_a_call_that_is_not_safe_to_repeat_is_sent_once(proxy, queue):
    proxy.meddle = lambda method, _, forward: None if method == "CancelTasks" else forward()
    with pytest.raises(OutcomeUnknown):
        Client(proxy.url).queue(queue.name).cancel_tasks(tag="a")
    assert len(proxy.requests("CancelTasks")) == 1


def test_a_token_goes_to_no_proxy_no_redirect_and_no_other_server(new_proxy, monkeypatch, queue):
    ours, stranger = new_proxy(), new_proxy()
    monkeypatch.setenv("LEASEHOLD_URL", ours.url)
    monkeypatch.setenv("LEASEHOLD_TOKEN", "secret\n")
    for variable in ("http_proxy", "HTTP_PROXY", "all_proxy"):
        monkeypatch.setenv(variable, stranger.url)
    monkeypatch.setenv("no_proxy", "")
    ours.meddle, ours.location = lambda *_: (307, b""), stranger.url
    with pytest.raises(Unavailable, match="redirects are not followed"):
        Client(timeout=1).queue().enqueue()
    Client(stranger.url).queue(queue.name).enqueue()
    assert (set(ours.tokens), stranger.tokens) == ({"Bearer secret"}, [None, None])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"url": "127.0.0.1:8124"}, "url"),
        ({"url": "http://user:secret@127.0.0.1"}, "url"),
        ({"url": "http://127.0.0.1:port"}, "url"),
        ({"token": "secret\r\nX-A: b"}, "token"),
        ({"timeout": 301}, "timeout"),
        ({"ca": "ca.pem"}, "https://"),
        ({"url": "https://127.0.0.1", "ca": "-----BEGIN secret"}, "ca .* PEM file"),
        ({"url": "https://127.0.0.1", "client_key": "key.pem"}, "client_key needs client_cert"),
    ],
)
def test_a_wrong_setting_is_named_and_no_secret_is_quoted(options, message):
    with pytest.raises(ValueError, match=message) as caught:
        Client(**options)
    assert "secret" not in str(caught.value)


def test_tls_with_a_private_ca_a_client_certificate_and_a_token(tmp_path, work):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test -days 2"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(["openssl", *words.split(), *names, "-out", cert, "-keyout", key], check=True, capture_output=True)
    (tmp_path / "leasehold.yaml").write_text("principals: [{email: a@example.com, token_env: OPS, admin: true}]")
    token, files = "0123456789abcdef0123456789abcdef", {"ca": cert, "client_cert": cert, "client_key": key}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPS", token)
        with serving(tmp_path, f"--tls-cert={cert}", f"--tls-key={key}", f"--tls-client-ca={cert}") as (_, url):
            client = Client(url, token=token, **files)
            queue, worker = new_queue(client), Worker(client)
            worker.handler(queue.name)(lambda task: task.json() + 1)
            work(worker)
            assert [queue.run(json=n, timeout=40).json() for n in (1, 2)] == [2, 3]
            worker.stop()

            patch.chdir(tmp_path)
            relative = Client(url, token=token, timeout=2, ca=cert.name, client_cert=cert.name, client_key=key.name)
            patch.chdir("/")
            away = key.rename(tmp_path / "being-renewed")
            with pytest.raises(Unavailable, match="client_key"):
                relative.queue(queue.name).enqueue()
            away.rename(key)
            relative.queue(queue.name).enqueue()

            with pytest.raises(Unavailable, match="certificate verify failed"):
                Client(url, token=token, timeout=1).queue().enqueue()
            intruder = Worker(Client(url, token="wrong", **files))
            intruder.handler(queue.name)(print)
            with pytest.raises(AccessDenied, match="UNAUTHENTICATED"):
                intruder.run()
