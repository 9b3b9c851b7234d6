.PHONY: demo check test test-oldest test-newest test-pool test-pooled test-release test-install bench soak fuzz lint

OLDEST = target/oldest/bin
NEWEST = target/newest/bin
SECONDS_EACH ?= 120

demo:
	@scripts/install demo
	cargo build --locked
	@python3 scripts/demo.py target/debug/arelay

# The unit tests, the folders' structure, and one pass through a real server.
check:
	@scripts/install demo
	cargo test --locked --lib
	cargo test --locked --test integration -- smoke:: structure::

test:
	@scripts/install test
	ARELAY_PG_VERSION=$$(scripts/pg-version) cargo test --locked

# The corpus needs no server, so one run of it is enough.
SUITE = env -u ARELAY_CORPUS cargo test --locked --test integration

# Against PostgreSQL 13. It needs micromamba.
test-oldest:
	@scripts/install test
	test -d $(OLDEST) || micromamba create -y -q -p $(CURDIR)/target/oldest -c conda-forge postgresql=13
	scripts/with-server $(OLDEST) $(SUITE) -- $(ONLY)

# Against PostgreSQL 18, over a network that cuts all traffic into pieces. It needs micromamba too.
test-newest:
	@scripts/install test
	test -d $(NEWEST) || micromamba create -y -q -p $(CURDIR)/target/newest -c conda-forge postgresql=18
	ARELAY_CUT=1 scripts/with-server $(NEWEST) $(SUITE) -- $(ONLY)

# On a pool of four connections. The tests in pool/ bring their own, so they would only run again.
test-pool:
	@scripts/install test
	ARELAY_POOL=4 $(SUITE) -- $(ONLY) --skip pool::

# With PgBouncer in transaction mode behind each proxy.
test-pooled:
	@scripts/install test pooled
	ARELAY_POOLED=1 $(SUITE) -- $(ONLY) --skip pool::

test-release:
	@scripts/install build
	scripts/test-release

test-install:
	@scripts/install demo
	scripts/test-install

# One workload alone: make bench ONLY='bulk INSERT'. Beside another build: make bench BESIDE=path/to/arelay
bench:
	@scripts/install bench
	cargo build --locked --release
	python3 -u scripts/bench.py target/release/arelay --only '$(ONLY)' --beside '$(BESIDE)'
	$(if $(ONLY),,cargo bench --locked --bench shapes)

soak:
	@scripts/install bench
	cargo build --locked --release
	python3 scripts/soak.py target/release/arelay 600
	python3 scripts/ledger.py target/release/arelay 600

fuzz:
	@scripts/install build
	fuzz/run $(SECONDS_EACH)

lint:
	@scripts/install lint
	cargo fmt --check
	cargo clippy --locked --all-targets --all-features -- -D warnings
	target/lint/bin/ruff check scripts tests
	target/lint/bin/mypy --strict scripts
	target/lint/node_modules/.bin/oxlint --deny-warnings src/admin/page tests/drivers
	target/lint/node_modules/.bin/tsc --noEmit --checkJs --strict --noUncheckedIndexedAccess --target es2023 --module es2022 src/admin/page/*.js
	shellcheck .ci/run fuzz/run scripts/install scripts/pg-bin scripts/pg-version scripts/pgbouncer scripts/test-install scripts/test-release scripts/with-server tests/drivers/psql.sh
