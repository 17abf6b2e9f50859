PREFIX  ?= /usr/local
DESTDIR ?=
ARCHES  ?= amd64 arm64
RELEASE := $(shell sed -n 's/^const release = "\(.*\)"/\1/p' daemon/cli/version.go)
VERSION ?= $(shell git describe --tags --match 'v[0-9]*' --dirty 2>/dev/null | sed 's/^v//' | grep . || echo $(RELEASE))

LINT_VERSION := v2.15.0
NFPM_VERSION := v2.45.2

# One setting for the binary, the end-to-end tests and the linter, so that they share what they compile.
export CGO_ENABLED := 0
export GOFLAGS := $(shell go env GOFLAGS) -trimpath

LDFLAGS := -X github.com/basaltstore/basalt/daemon/cli.version=$(VERSION)
LINT    := bin/golangci-lint-$(LINT_VERSION)
NFPM    := bin/nfpm-$(NFPM_VERSION)
UNIT     = $(shell go list ./... | grep -v '/basalt/test/')
REPORT  := go run ./test/report

END_TO_END := ./test/...
# The product's packages, without those that only help tests.
COVERED     = $(shell go list -deps ./daemon/cmd/basalt | grep '^github.com/basaltstore/basalt/' | paste -sd,)
COVER       = -covermode=atomic -coverpkg=$(COVERED)

# The end-to-end tests that also run against a daemon with the race detector. They are those in which
# most goes on at once. None may measure memory, of which the detector takes several times as much.
RACE_TESTS := \
	TestAReloadDropsNoRequestAndNamesWhatNeedsARestart \
	TestAStopFinishesTheRequestsUnderWay \
	TestMetricsCountRequestsAndPassPromtool \
	TestQuotasAreExactForS3AndTheMount \
	TestTheAuditLogHasS3TheMountAndTheAdminWithTheirRefusals \
	TestThePoolGrowsAndShrinksUnderLoad \
	TestOfRacingConditionalWritesExactlyOneWins \
	TestMultipartUploads \
	TestTheNodesOfAGridRestartOneByOneUnderLoad \
	TestAGridFailsOverWithTheUsersOwnEtcd \
	TestTwoMountsShareFilesAndLocks \
	TestAFileThatIsReplacedOverAndOverAlwaysOpensWhole \
	TestAStopPublishesOpenFiles \
	TestBucketsThatMirrorEachOtherComeToRest

SHELL := bash
.SHELLFLAGS := -eu -o pipefail -c

.PHONY: run run-grid build test test-packages test-unit test-end-to-end test-race cover lint soak bench install deb clean

run: build
	bin/basalt serve

run-grid: build
	bin/basalt grid trial

build:
	go build -ldflags '$(LDFLAGS)' -o bin/basalt ./daemon/cmd/basalt

test: test-unit test-end-to-end test-race

test-packages:
	test/install-packages

# The race detector needs cgo; the product doesn't.
test-unit: test-packages
	CGO_ENABLED=1 go test -json -race -vet=off -timeout 20m $(UNIT) | $(REPORT)

test-end-to-end: test-packages build
	BASALT_BINARY='$(CURDIR)/bin/basalt' go test -json -count=1 -vet=off -timeout 20m $(END_TO_END) | $(REPORT)

# The harness fails a test whose daemon or commands print a report of a race.
test-race: test-packages
	@for name in $(RACE_TESTS); do grep -rqs "^func $$name(" test || { echo "RACE_TESTS: there is no $$name" >&2; exit 1; }; done
	CGO_ENABLED=1 go build -race -ldflags '$(LDFLAGS)' -o bin/basalt-race ./daemon/cmd/basalt
	BASALT_BINARY='$(CURDIR)/bin/basalt-race' GORACE=atexit_sleep_ms=0 go test -json -count=1 -vet=off -timeout 20m \
		-run "^($$(echo $(RACE_TESTS) | tr ' ' '|'))\$$" $(END_TO_END) | $(REPORT)

# The counters' folder is open to all, because some tests run the daemon as another user.
cover: test-packages
	go build $(COVER) -ldflags '$(LDFLAGS)' -o bin/basalt-cover ./daemon/cmd/basalt
	counters=$$(mktemp -d); trap 'rm -rf "$$counters"' EXIT; chmod 1777 "$$counters"; \
	go test -json -count=1 -vet=off -timeout 20m $(COVER) $(UNIT) -args -test.gocoverdir="$$counters" | $(REPORT); \
	BASALT_BINARY='$(CURDIR)/bin/basalt-cover' GOCOVERDIR="$$counters" \
		go test -json -count=1 -vet=off -timeout 20m $(END_TO_END) | $(REPORT); \
	go tool covdata percent -i="$$counters"; \
	go tool covdata textfmt -i="$$counters" -o bin/cover.out
	go tool cover -html=bin/cover.out -o bin/cover.html
	go tool cover -func=bin/cover.out | tail -n 1

lint: $(LINT)
	$(LINT) run ./...

# Runs the simulations on new seeds until one fails or it is stopped.
soak:
	test/soak

# With a minio on the PATH, it is measured too. ONLY=REGEXP chooses among the S3 workloads.
bench:
	go test -p 1 -run '^$$' -bench Beside -benchtime 1x -timeout 1h -v ./test/compare ./test/s3select

install: build
	etc/install bin/basalt '$(DESTDIR)' '$(PREFIX)'

deb: build $(NFPM)
	for arch in $(ARCHES); do \
		GOARCH=$$arch go build -ldflags '-s -w $(LDFLAGS)' -o dist/$$arch/basalt ./daemon/cmd/basalt; \
		rm -rf dist/root; \
		etc/install dist/$$arch/basalt dist/root /usr; \
		ARCH=$$arch VERSION=$(VERSION) $(NFPM) package --config etc/deb/nfpm.yaml --packager deb --target dist/; \
	done

clean:
	rm -rf bin dist

$(LINT):
	GOBIN='$(CURDIR)/bin' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

$(NFPM):
	GOBIN='$(CURDIR)/bin' go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
	mv bin/nfpm $@
