import io

import numpy as np

from tofstream.sinks.archive.staged_file import StagedFile


def test_it_reads_as_a_plain_file_does_and_changes_on_disk_only_at_a_commit(tmp_path):
    random = np.random.default_rng(0)
    path, plain = tmp_path / "a.h5", io.BytesIO()
    staged = StagedFile(path, durable=False)
    committed = b""
    for _ in range(20):
        for _ in range(10):
            place, start = random.integers(len(plain.getvalue()) + 200, size=2).tolist()
            data = random.bytes(random.integers(1, 400))
            for file in (staged, plain):
                file.seek(place)
                file.write(data)
                file.seek(start)
            assert staged.read(500) == plain.read(500).ljust(500, b"\0")
        assert (path.read_bytes() if path.exists() else b"") == committed
        staged.commit()
        committed = plain.getvalue()
        assert path.read_bytes() == committed
    staged.close()
