# From the top of a clone: docker build -f deploy/docker/Dockerfile -t tofstream .
FROM python:3.12-slim AS build
COPY . /source
RUN python -m venv /opt/tofstream && /opt/tofstream/bin/pip install --no-cache-dir /source

FROM python:3.12-slim
COPY --from=build /opt/tofstream /opt/tofstream
RUN useradd --system --uid 10001 tofstream && install -d -o tofstream /var/lib/tofstream /var/cache/tofstream
ENV PATH=/opt/tofstream/bin:$PATH NUMBA_CACHE_DIR=/var/cache/tofstream
USER 10001
VOLUME /var/lib/tofstream /var/cache/tofstream
# A warning is exit status 1, and no reason to call the container unhealthy.
HEALTHCHECK --start-period=3m CMD tofstream check; [ $? -le 1 ]
ENTRYPOINT ["tofstream"]
CMD ["run", "/etc/tofstream/station.toml"]
