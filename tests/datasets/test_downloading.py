"""Every address here is that of a server which the test starts on loopback."""

import http.server
import io
import threading
import time
import zipfile

import pandas as pd
import pytest
from typer.testing import CliRunner

import protovar_jax as pv
from protovar_jax.cli import app
from protovar_jax.datasets import downloading

pytestmark = pytest.mark.filterwarnings("ignore:The newest FRED-MD")
GOOD = {
    "fredmd": "sasdate,FEDFUNDS\nTransform:,2\n11/1/2023,5.33\n12/1/2023,5.33\n1/1/2024,5.33\n",
    "usrec": "observation_date,USREC\n2024-01-01,0\n2024-02-01,0\n",
    "ebp": "date,ebp\n2024-02-01,0.1\n2024-03-01,0.2\n",
}


def vintage_ending(day):
    month, _, year = day.split("/")
    return f"sasdate,FEDFUNDS\nTransform:,2\n{int(month) - 1}/1/{year},1.55\n{day},1.5\n"


def archive(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as zipped:
        for name, text in members.items():
            zipped.writestr(name, text)
    return buffer.getvalue()


class Publisher(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path.split("/")[1]
        self.server.asked.append(self.path)
        answers = self.server.answers.get(name)
        answer = answers.pop(0) if answers else GOOD.get(name, 404)
        answer = self.server.files.get(self.path, answer)
        if answer == "silence":
            time.sleep(1.5)
        elif isinstance(answer, int):
            self.send_error(answer)
        elif isinstance(answer, dict):
            self.send_response_only(429)
            for header, value in answer.items():
                self.send_header(header, value)
            self.end_headers()
        else:
            self.send_response(200)
            self.send_header("Content-Length", str(len(answer) + 50 * (answer == "cut")))
            self.end_headers()
            self.wfile.write(answer if isinstance(answer, bytes) else answer.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Publisher) as server:
        server.asked, server.answers, server.files = [], {}, {}
        server.address = f"http://127.0.0.1:{server.server_port}"
        local = {
            name: source._replace(url=f"{server.address}/{name}/{{vintage}}")
            for name, source in downloading.SOURCES.items()
        }
        monkeypatch.setattr(downloading, "SOURCES", local)
        monkeypatch.setattr(downloading, "cache_folder", lambda: tmp_path)
        monkeypatch.setattr(downloading, "_FIRST_PAUSE_SECONDS", 0)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_files_are_cached_and_a_later_release_is_put_beside_them(server, tmp_path):
    paths = pv.datasets.download()
    assert names(tmp_path) == ["USREC_2024-02.csv", "ebp_2024-03.csv", "fredmd_2024-02.csv"]
    assert paths["ebp"].read_text() == GOOD["ebp"]
    assert pv.datasets.download() == paths
    assert len(server.asked) == 3
    server.answers["ebp"] = [GOOD["ebp"] + "2024-04-01,0.3\n"]
    assert pv.datasets.download(refresh=True)["ebp"].name == "ebp_2024-04.csv"
    assert paths["ebp"].exists()
    server.answers["fredmd"] = [vintage_ending("12/1/2019")]
    assert pv.datasets.download(vintage="2020-01")["fredmd"].name == "fredmd_2020-01.csv"
    assert server.asked[-1] == "/fredmd/2020-01"


def test_passing_failures_are_retried(server):
    server.answers["usrec"] = [503, "cut", "silence"]
    assert pv.datasets.download(timeout=0.7)["usrec"].read_text() == GOOD["usrec"]
    assert server.asked.count("/usrec/current") == 4


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        ([404], "404 Not Found"),
        ([500, 500], "attempts: 2"),
        (["<html>Please sign in</html>"], "web page"),
        ([GOOD["ebp"]], "no series USREC"),
    ],
)
def test_a_failure_is_named_and_spoils_nothing(server, tmp_path, answers, message):
    paths = pv.datasets.download()
    server.answers["usrec"] = answers
    with pytest.raises(ConnectionError, match=f"usrec from .*{message}"):
        pv.datasets.download(refresh=True, retries=1)
    assert paths["usrec"].read_text() == GOOD["usrec"]
    assert len(names(tmp_path)) == 3


def test_the_command_online_and_offline(server, tmp_path):
    command = ["download", "--out", str(tmp_path / "new"), "--url", f"ebp={server.address}/ebp/a=b"]
    assert "ebp_2024-03.csv" in CliRunner().invoke(app, command).output
    assert server.asked[-1] == "/ebp/a=b"
    server.shutdown()
    server.server_close()
    result = CliRunner().invoke(app, [*command, "--refresh"])
    assert result.exit_code == 1
    assert "no connection" in result.output
    assert "If you are offline" in result.output


WANTED, OTHER = vintage_ending("2/1/2024"), vintage_ending("11/1/2024")
ARCHIVE = "/md/historical-vintages-of-fred-md-2015-01-to-{}-12.zip"


def get_vintage(server, vintage="2024-03"):
    urls = {"fredmd": f"{server.address}/md/monthly/{{vintage}}.csv"}
    return pv.datasets.download(vintage=vintage, urls=urls)["fredmd"]


@pytest.mark.parametrize(
    "files",
    [
        {"/md/monthly/2024-03-md.csv": WANTED, "/md/monthly/2024-03.csv": "<html>Moved</html>"},
        {ARCHIVE.format(2024): archive({"2024-12.csv": OTHER, "all/2024-03.csv": WANTED})},
        {
            "/md/monthly/2024-03.csv": OTHER,
            ARCHIVE.format(2024): b"PK, cut short",
            ARCHIVE.format(2025): archive(
                {"__MACOSX/._FRED-MD_2024m03.csv": "", "FRED-MD_2024m03.csv": WANTED}
            ),
        },
        {"/md/monthly/2024-rev-03-md.csv": WANTED},
        {ARCHIVE.format(2024): archive({"2024-rev-03-md.csv": WANTED})},
    ],
    ids=["the newer name", "the archive", "the renamed archive", "revised", "revised and archived"],
)
def test_a_vintage_is_found_under_any_known_name(server, files):
    server.files = files
    path = get_vintage(server)
    assert (path.name, path.read_text()) == ("fredmd_2024-03.csv", WANTED)


def test_the_current_vintage_is_also_looked_for_by_its_month(server):
    month = pd.Period.now("M") - 1
    server.files = {f"/md/monthly/{month}-md.csv": WANTED}
    assert get_vintage(server, None).read_text() == WANTED


@pytest.mark.parametrize("vintage", ["2024-11", "2025-01"])
def test_a_file_of_another_vintage_is_not_cached(server, tmp_path, vintage):
    server.files = {f"/md/monthly/{vintage}.csv": OTHER}
    with pytest.raises(ConnectionError, match=f"ends in 2024-11, and the vintage {vintage} ends"):
        get_vintage(server, vintage)
    assert names(tmp_path) == ["USREC_2024-02.csv", "ebp_2024-03.csv"]


def test_the_server_says_how_long_to_wait(server, monkeypatch):
    pauses = []
    monkeypatch.setattr(downloading.time, "sleep", pauses.append)
    dated = {
        "Date": "Mon, 01 Jan 2024 10:00:00 GMT",
        "Retry-After": "Mon, 01 Jan 2024 10:00:45 GMT",
    }
    server.answers["usrec"] = [{"Retry-After": "7"}, dated, {"Retry-After": "soon"}]
    assert pv.datasets.download()["usrec"].read_text() == GOOD["usrec"]
    assert [pause for pause in pauses if pause] == [7, 45]
    server.answers["fredmd"], server.asked = [{"Retry-After": "3600"}], []
    with pytest.raises(ConnectionError, match="a wait of 3,600 seconds"):
        pv.datasets.download(vintage="2020-01")
    assert len(server.asked) == 1


def months_old(age):
    """A vintage's month, and its file."""
    month = pd.Period.now("M") - age
    return month, f"sasdate,FEDFUNDS\n{month - 2},1\n{month - 1},2\n"


@pytest.mark.filterwarnings("error::protovar_jax.DataWarning")
@pytest.mark.parametrize(("current", "dated"), [(7, 0), (7, 2), (1, 4)])
def test_the_newest_file_is_taken_whether_it_is_dated_or_current(server, current, dated):
    month, text = months_old(dated)
    server.files = {
        "/md/monthly/current.csv": months_old(current)[1],
        f"/md/monthly/{month.year}-rev-{month.month:02}-md.csv": text,
        f"/md/monthly/{month - 1}-md.csv": months_old(dated + 1)[1],
    }
    month, text = months_old(min(current, dated))
    path = get_vintage(server, None)
    assert (path.name, path.read_text()) == (f"fredmd_{month}.csv", text)


def test_an_old_file_is_named_whether_it_is_fetched_or_cached(server):
    month, server.files["/md/monthly/current.csv"] = months_old(3)
    for _ in range(2):
        with pytest.warns(pv.DataWarning, match=f"vintage {month}, which is 3 months old"):
            get_vintage(server, None)


def test_after_a_time_out_the_file_can_be_saved_by_hand(server, tmp_path):
    server.answers["fredmd"] = ["silence"]
    with pytest.raises(ConnectionError, match=r"no answer in time.*in a browser") as caught:
        pv.datasets.download(vintage="2024-03", timeout=0.5, retries=0)
    assert f"save it as {tmp_path / 'fredmd_2024-03.csv'}." in str(caught.value)
    (tmp_path / "fredmd_2024-03.csv").write_text(WANTED)
    assert pv.datasets.download(vintage="2024-03")["fredmd"].read_text() == WANTED
