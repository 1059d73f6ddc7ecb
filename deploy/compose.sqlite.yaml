# Every role in one container, on SQLite. See docs/deployment.md.
name: nexxus-sqlite

services:
  nexxus:
    extends: { file: common.yaml, service: every-role }
    ports:
      - ${NEXXUS_PUBLISH:-127.0.0.1:8080}:8080
    environment:
      # Large sorts spill to a file, and the rest of the container is read-only.
      SQLITE_TMPDIR: /data
    volumes:
      - data:/data

volumes:
  data:
