GO ?= go
VERSION := $(shell sed -n 's/^const Bundle = "\(.*\)"/\1/p' internal/version/version.go)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
FUZZTIME ?= 2m
SOAKTIME ?= 5m

.PHONY: build run test lint bench soak fuzz packaging dist clean

build:
	CGO_ENABLED=0 $(GO) build -o bin/ ./cmd/...

run: build
	@examples/run

# The end-to-end tests run in their directory, where go test shows what they skipped and caches nothing.
# TESTFLAGS=-race also builds the servers that the tests start with the race detector.
test:
	$(GO) test $(TESTFLAGS) $$($(GO) list ./... | grep -v '/test$$')
	cd test && $(GO) test -timeout 40m $(TESTFLAGS)

lint:
	$(GO) vet ./...
	$(GO) tool -modfile=build/tools/go.mod golangci-lint run

# Needs two cores, the right to listen on port 53, and the Debian packages that .ci/run installs.
bench:
	$(GO) test ./test/bench -run '^$$' -bench . -benchtime 1x -timeout 2h $(BENCHFLAGS)

soak:
	cd test && $(GO) test -run Soak -v -timeout 0 -soak $(SOAKTIME)

# Without a bound, shrinking each new input takes most of the time.
fuzz:
	@grep -ro --include '*_test.go' '^func Fuzz[A-Za-z]*' . | sed 's|/[^/]*:func | |' | while read -r dir target; do \
		echo "$$dir $$target"; $(GO) test $$dir -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 20x || exit; \
	done

packaging:
	cd test && $(GO) test -run Packaging -v -timeout 1h -packaging

DIST ?= dist
dist:
	rm -f $(DIST)/coredns-deleg_*.tar.gz
	for platform in $(PLATFORMS); do \
		name=coredns-deleg_$(VERSION)_$${platform%/*}_$${platform#*/}; \
		mkdir -p $(DIST)/$$name && \
		CGO_ENABLED=0 GOOS=$${platform%/*} GOARCH=$${platform#*/} $(GO) build -trimpath -ldflags '-s -w' -o $(DIST)/$$name/bin/ ./cmd/... && \
		tar -cf - --exclude keys --exclude tools LICENSE README.md Corefile.example examples docs build plugin/*/README.md | tar -xf - -C $(DIST)/$$name && \
		tar -czf $(DIST)/$$name.tar.gz -C $(DIST) $$name && rm -r $(DIST)/$$name || exit; \
	done
	cd $(DIST) && $$(command -v sha256sum || echo shasum -a 256) coredns-deleg_*.tar.gz > SHA256SUMS

clean:
	rm -rf bin dist
