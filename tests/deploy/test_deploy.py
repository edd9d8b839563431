"""The files of deploy/, and the secure connections, against the real programs."""

import json
import re
import socket
import subprocess
import threading
import urllib.parse
import urllib.request
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import islice
from pathlib import Path
from xml.etree import ElementTree

import paho.mqtt.client as paho
import pytest
import yaml
from rig import TOFSTREAM, Daemon, Mosquitto, free_port, is_listening, tofstream, wait_for
from support import program

from tofstream.monitor.client import FeedClient
from tofstream.simulator.aerosol import acsm
from tofstream.sinks.feed.wire import Question
from tofstream.sources.stream.curve import ClientKeys
from tofstream.sources.stream.wire import encode
from tofstream.station.station import load_station

DEPLOY = Path(__file__).parents[2] / "deploy"
PASSWORD = "pa55 wörd#"


def run(name, *arguments, **options):
    done = subprocess.run([program(name), *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_promtool_and_systemd_accept_the_files():
    run("promtool", "check", "config", DEPLOY / "prometheus" / "prometheus.yml")
    run("promtool", "test", "rules", DEPLOY / "prometheus" / "rules-test.yml")
    routes = "config", "routes", "test", f"--config.file={DEPLOY}/alertmanager/alertmanager.yml"
    for severity in ("warning", "critical"):
        assert run("amtool", *routes, f"severity={severity}").split()[0] == "webhook,mail"
    for unit in (DEPLOY / "systemd").iterdir():
        assert unit.name not in run("systemd-analyze", "verify", unit)
        run("systemd-analyze", "security", "--offline=true", "--threshold=25", unit)


def test_the_recipes_that_cannot_be_run_here_at_least_agree():
    station = load_station(DEPLOY / "docker" / "station.toml").settings
    services = yaml.safe_load((DEPLOY / "docker" / "compose.yaml").read_text())["services"]
    assert urllib.parse.urlsplit(station.mqtt.url).hostname in services
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert all(
            (DEPLOY / "docker" / one.split(":")[0]).exists() for one in service.get("volumes", ()) if one[0] == "."
        )
    service = ElementTree.parse(DEPLOY / "windows" / "tofstream-service.xml")
    assert service.findtext("arguments").startswith("run ") and service.findtext("workingdirectory") == "%BASE%"


@pytest.fixture
def alertmanager(processes, tmp_path):
    """Its port, and the alerts that reach its webhook. Its mail goes to a closed port on loopback."""
    delivered = []

    class Webhook(BaseHTTPRequestHandler):
        def do_POST(self):
            delivered.extend(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["alerts"])
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Webhook) as webhook:
        config = (DEPLOY / "alertmanager" / "alertmanager.yml").read_text()
        for placeholder, ours in {
            "127.0.0.1:5001": f"127.0.0.1:{webhook.server_port}",
            "mail.example.org:587": f"127.0.0.1:{free_port()}",
            "/etc/prometheus/": f"{tmp_path}/",
            "group_wait: 30s": "group_wait: 0s",
        }.items():
            assert placeholder in config
            config = config.replace(placeholder, ours)
        (tmp_path / "alertmanager.yml").write_text(config)
        port = free_port()
        options = "--config.file=alertmanager.yml", "--storage.path=alerts", "--cluster.listen-address="
        processes.start(program("prometheus-alertmanager"), *options, f"--web.listen-address=127.0.0.1:{port}")
        wait_for(lambda: is_listening(port))
        threading.Thread(target=webhook.serve_forever, args=(0.05,), daemon=True).start()
        yield port, delivered
        webhook.shutdown()


def test_prometheus_fills_the_dashboard_and_a_fault_reaches_the_webhook(processes, publishing, alertmanager, tmp_path):
    alertmanager_port, delivered = alertmanager
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := f"\0tofstream-test-{free_port()}")
        systemd.settimeout(60)
        daemon = Daemon(processes, "acsm", "species.interval = 40", NOTIFY_SOCKET="@" + address[1:])
        assert [systemd.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    config = (DEPLOY / "prometheus" / "prometheus.yml").read_text().replace("15s", "500ms")
    config = config.replace("tofstream:9464", f"127.0.0.1:{daemon.port}").replace(
        "rules.yml", f"{DEPLOY}/prometheus/rules.yml"
    )
    (tmp_path / "prometheus.yml").write_text(config.replace("127.0.0.1:9093", f"127.0.0.1:{alertmanager_port}"))
    port = free_port()
    options = "--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", f"--web.listen-address=127.0.0.1:{port}"
    prometheus = processes.start(program("prometheus"), *options)
    wait_for(lambda: "ready to receive" in prometheus.log.read_text())

    def query(expression):
        url = f"http://127.0.0.1:{port}/api/v1/query?{urllib.parse.urlencode({'query': expression})}"
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
            return json.load(response)["data"]["result"]

    publisher, spectra = publishing(daemon.endpoint), (spectrum for spectrum, _ in acsm().run(0, 1.7e9))
    wait_for(lambda: query("tofstream_health"))
    for spectrum in islice(spectra, 80):
        publisher.send_multipart(encode(spectrum))
    wait_for(lambda: query("tofstream_spectra_processed_total == 80"))
    assert not query('ALERTS{alertstate="firing"}')
    run("promtool", "check", "metrics", input=daemon.get("/metrics")[1])
    for spectrum in islice(spectra, 70):
        publisher.send_multipart(encode(replace(spectrum, saturated=True)))
    [alert] = wait_for(lambda: query('ALERTS{alertstate="firing"}'))
    assert (alert["metric"]["alertname"], alert["metric"]["alert"]) == ("TofstreamAlert", "saturation")
    [sent, *_] = wait_for(lambda: delivered)
    assert (sent["status"], sent["annotations"]["summary"]) == ("firing", f"127.0.0.1:{daemon.port}: saturation")
    for panel in json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())["panels"]:
        if panel["title"] == "Self-checks":  # they may be unable to tell so soon
            assert f"# TYPE {panel['targets'][0]['expr'].partition('{')[0]} gauge" in daemon.get("/metrics")[1]
            continue
        for target in panel["targets"]:
            assert query(re.sub(r"\$station|\$\{species:regex\}", ".+", target["expr"])), panel["title"]


@pytest.fixture
def secure_broker(processes, tmp_path):
    """TLS and a password on its port, and an open one beside it for the test to listen on."""
    program("mosquitto")
    subject = "-subj", "/CN=127.0.0.1", "-addext", "subjectAltName=IP:127.0.0.1"
    for name in ("broker", "stranger"):
        key = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", tmp_path / f"{name}.key"
        run("openssl", "req", "-x509", *key, *subject, "-out", tmp_path / f"{name}.pem")
    run("mosquitto_passwd", "-c", "-b", tmp_path / "passwords", "station", PASSWORD)
    open_port = free_port()
    broker = Mosquitto(
        processes,
        "certfile broker.pem\nkeyfile broker.key\npassword_file passwords\n"
        f"listener {open_port} 127.0.0.1\nallow_anonymous true",
    )
    wait_for(lambda: is_listening(open_port))
    broker.messages = broker.listen(port=open_port)
    yield broker
    broker.close()


def test_tls_passwords_and_curve_let_only_the_right_parties_in(processes, secure_broker, tmp_path):
    for name in ("publisher", "allowed/daemon", "stranger/daemon"):
        assert tofstream("keys", tmp_path / "keys" / name).returncode == 0
    assert (tmp_path / "keys" / "publisher.key_secret").stat().st_mode & 0o077 == 0
    assert tofstream("keys", tmp_path / "keys" / "publisher").returncode == 2
    settings = (
        f'mqtt = {{url = "mqtts://127.0.0.1:{secure_broker.port}", username = "station", ca_file = "stranger.pem"}}\n'
        'source.server_key_file = "keys/publisher.key"\nsource.secret_key_file = "keys/stranger/daemon.key_secret"\n'
        'monitor.secret_key_file = "keys/publisher.key_secret"\nmonitor.allowed_keys = "keys/allowed/daemon.key"\n'
    )
    daemon = Daemon(processes, "acsm", settings, backfill=True, TOFSTREAM_MQTT_PASSWORD=PASSWORD)
    keys = "--secret-key", "keys/publisher.key_secret", "--allowed-keys", "keys/allowed"
    places = "--bind", daemon.endpoint, "--backfill", daemon.backfill, "--no-wait"
    publisher = processes.start(
        TOFSTREAM, "simulate", "--profile", "acsm", "--speed", 0, "--duration", 5, *places, *keys
    )
    wait_for(lambda: "check the CURVE keys" in daemon.get("/health")[1] and "Published" in publisher.log.read_text())
    assert "certificate verify failed" in daemon.process.log.read_text()
    assert not daemon.health()["received"] and not secure_broker.messages and daemon.stop() == 0

    daemon.station.write_text(
        daemon.station.read_text().replace("stranger.pem", "broker.pem").replace("stranger", "allowed")
    )
    daemon.start()
    wait_for(lambda: len(secure_broker.messages["ions"]) == 5)
    assert publisher.wait(60) == 0
    clients = [
        FeedClient(
            daemon.feed,
            ClientKeys.read(tmp_path / "keys/publisher.key", tmp_path / f"keys/{name}/daemon.key_secret").secure,
        )
        for name in ("stranger", "allowed")
    ]
    answers = wait_for(lambda: any(found := [client.poll(Question()) for client in clients]) and found)
    assert answers[0] is None and answers[1]["status"]["processed"] == 5
    for client in clients:
        client.close()
    shown = (daemon.get("/health")[1] + daemon.get("/metrics")[1]).encode()
    assert daemon.stop() == 0
    kept = b"".join(
        path.read_bytes() for path in (*daemon.archive.rglob("*.*"), *tmp_path.glob("*.log")) if path.is_file()
    )
    secret = re.search(r'secret-key = "(.*)"', (tmp_path / "keys/allowed/daemon.key_secret").read_text())[1]
    assert b"pa55" not in shown + kept and secret.encode() not in shown + kept


@pytest.mark.parametrize("line", ['url = "mqtt://station:pa55@127.0.0.1"', 'password = "pa55"'])
def test_a_password_in_the_station_file_is_refused_and_not_repeated(tmp_path, line):
    (tmp_path / "station.toml").write_text(f'instrument.profile = "acsm"\n[mqtt]\n{line}')
    done = tofstream("run", tmp_path / "station.toml")
    assert done.returncode == 2 and "password_file" in done.stderr and "pa55" not in done.stderr


def test_the_bridge_to_a_central_broker_forwards_species_but_not_ions(processes, secure_broker):
    config = (DEPLOY / "mosquitto" / "central-bridge.conf").read_text()
    for placeholder, ours in {
        "central.example.org:8883": f"127.0.0.1:{secure_broker.port}",
        "/etc/ssl/certs/ca-certificates.crt": "broker.pem",
        "STATION": "station",
        "PASSWORD": PASSWORD,
    }.items():
        config = config.replace(placeholder, ours)
    local = Mosquitto(processes, f"allow_anonymous true\n{config}")
    station = local.connect(paho.Client(paho.CallbackAPIVersion.VERSION2))
    for topic in ("ions", "species", "alerts"):
        station.publish(f"tofstream/acsm-1/{topic}", "{}", qos=1)
    wait_for(lambda: secure_broker.messages["species"] and secure_broker.messages["alerts"])
    local.close()
    assert not secure_broker.messages["ions"]
