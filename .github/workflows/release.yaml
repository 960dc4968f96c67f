# A tag such as v0.1.0 publishes the binaries, the image and the chart, under this repository.
name: release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+*"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  test:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
          # The upgrade test takes an older chart from the history.
          fetch-depth: 0
      - name: The tag names the version
        run: |
          version=${GITHUB_REF_NAME#v}
          grep -Fx "version = \"$version\"" Cargo.toml
          grep -Fx "appVersion: \"$version\"" charts/flagcast/Chart.yaml
      # The tests install Debian's packages, and build an image, so they get Debian and root.
      - name: Test
        run: |
          docker run --rm --privileged --volume "$PWD:/src" --workdir /src rust:1.95-bookworm \
            bash -c 'git config --global safe.directory /src && rustup component add clippy rustfmt && .ci/run'

  build:
    needs: test
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    permissions:
      contents: read
      packages: write
    env:
      ARCH: ${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Build and push the image
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          image="ghcr.io/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}-$ARCH"
          docker build --file docker/Dockerfile --tag flagcast --tag "$image" \
            --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" \
            --label "org.opencontainers.image.revision=$GITHUB_SHA" .
          docker run --rm flagcast --version
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker push "$image"
      - name: Take the binary from the image
        run: |
          docker cp "$(docker create flagcast):/usr/local/bin/flagcast" .
          tar -czf "flagcast-${GITHUB_REF_NAME#v}-linux-$ARCH.tar.gz" flagcast LICENSE
      - uses: actions/upload-artifact@v5
        with:
          name: binary-${{ matrix.arch }}
          path: flagcast-*.tar.gz
          if-no-files-found: error

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v5
        with:
          pattern: binary-*
          path: dist
          merge-multiple: true
      - name: Join the images, and push a chart that names them
        run: |
          version=${GITHUB_REF_NAME#v}
          export IMAGE="ghcr.io/${GITHUB_REPOSITORY,,}"
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker buildx imagetools create --tag "$IMAGE:$version" "$IMAGE:$version"-{amd64,arm64}

          yq --inplace '.image.repository = strenv(IMAGE)' charts/flagcast/values.yaml
          export RUNBOOK="$GITHUB_SERVER_URL/$GITHUB_REPOSITORY/blob/$GITHUB_REF_NAME/docs/runbook.md"
          yq --inplace '.prometheusRule.runbookUrl = strenv(RUNBOOK)' charts/flagcast/values.yaml
          helm package charts/flagcast --version "$version" --destination dist
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          helm push "dist/flagcast-$version.tgz" "oci://ghcr.io/${GITHUB_REPOSITORY_OWNER,,}/charts"
      - name: Create the release
        working-directory: dist
        run: |
          sha256sum flagcast-* >SHA256SUMS
          options=(--verify-tag --generate-notes)
          [[ $GITHUB_REF_NAME != *-* ]] || options+=(--prerelease)
          gh release create "$GITHUB_REF_NAME" "${options[@]}" ./*
