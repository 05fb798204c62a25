GO ?= go
VERSION := $(shell sed -n 's/^const Bundle = "\(.*\)"/\1/p' internal/version/version.go)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
FUZZTIME ?= 2m

.PHONY: build run test lint bench soak fuzz packaging dist clean

build:
	CGO_ENABLED=0 $(GO) build -o bin/ ./cmd/...

run: build
	@examples/run

# TESTFLAGS=-race also builds the servers that the tests start with the race detector.
test:
	$(GO) test -count 1 -timeout 40m $(TESTFLAGS) ./...

lint:
	$(GO) vet ./...
	$(GO) tool -modfile=build/tools/go.mod golangci-lint run

# Needs two cores, the right to listen on port 53, and the Debian packages that .ci/run installs.
bench:
	$(GO) test ./test/bench -run '^$$' -bench . -benchtime 1x -timeout 2h $(BENCHFLAGS)

clean:
	rm -rf bin dist
