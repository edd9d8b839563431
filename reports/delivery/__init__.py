"""From an archive to what leaves the station: CSV, EBAS, ICARTT, Igor text, and the page to read beforehand."""
