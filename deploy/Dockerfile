# Build from the top of the repository: docker build -f deploy/Dockerfile -t qkdpost .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md LICENSE /source/
COPY qkdpost /source/qkdpost
RUN python -m venv /opt/qkdpost && /opt/qkdpost/bin/pip install --no-cache-dir /source

FROM python:3.12-slim
COPY --from=build /opt/qkdpost /opt/qkdpost
RUN useradd --uid 10001 --no-create-home qkdpost && install -d -o qkdpost /var/lib/qkdpost
ENV PATH=/opt/qkdpost/bin:$PATH
USER qkdpost
VOLUME /var/lib/qkdpost
EXPOSE 5555 5556 9464
ENTRYPOINT ["qkdpost"]
CMD ["serve", "--config", "/etc/qkdpost/link.toml"]
