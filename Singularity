Bootstrap: docker
From: debian:bookworm-slim

%files
    container /src/container
    fcsc_bids /src/fcsc_bids
    LICENSE /src/LICENSE
    README.md /src/README.md
    pyproject.toml /src/pyproject.toml
    requirements.lock /src/requirements.lock

%post
    sh /src/container/install.sh application /src
    sh /opt/fcsc/install.sh system
    rm -rf /src

%runscript
    exec /usr/local/bin/fcsc-bids "$@"

%test
    /usr/local/bin/fcsc-bids --version
