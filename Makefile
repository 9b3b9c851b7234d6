.PHONY: demo test test-oldest test-newest test-pool test-pooled test-release test-install bench soak fuzz lint

OLDEST = target/oldest/bin
NEWEST = target/newest/bin
SECONDS_EACH ?= 120

demo:
	@scripts/install demo
	cargo build --locked
	@python3 scripts/demo.py target/debug/arelay

test:
	@scripts/install test
	cargo test --locked

# The tests that need a server, against PostgreSQL 13, which Django no longer supports. It needs micromamba.
test-oldest:
	@scripts/install test
	test -d $(OLDEST) || micromamba create -y -q -p $(CURDIR)/target/oldest -c conda-forge postgresql=13
	scripts/with-server $(OLDEST) cargo test --locked --tests --examples -- --skip corpus --skip shapes:: --skip django

# The same against PostgreSQL 18, over a network that cuts all traffic into pieces. It needs micromamba too.
# A cache hit does without a pooled connection only where its messages come together.
test-newest:
	@scripts/install test
	test -d $(NEWEST) || micromamba create -y -q -p $(CURDIR)/target/newest -c conda-forge postgresql=18
	ARELAY_CUT=1 scripts/with-server $(NEWEST) cargo test --locked --tests --examples -- --skip corpus --skip shapes:: \
		--skip a_cache_hit_needs_no_connection

# The tests that need a server, on a pool of four connections. The skipped ones need a backend, or a mock of one, that
# is the client's own.
test-pool:
	@scripts/install test
	ARELAY_POOL=4 cargo test --locked --tests --examples -- --skip corpus --skip shapes:: --skip pool:: \
		--skip a_cancel_works_through_another_proxy --skip each_server_has_its_own \
		--skip gssapis_last_token --skip an_old_server_is_named --skip a_silent_host_is_waited_for

# The same with PgBouncer in transaction mode behind each proxy, or only the tests that ONLY names. It cannot keep what
# the skipped ones use: LISTEN, SQL's PREPARE, temporary tables, settings from the connection string, old plans.
test-pooled:
	@scripts/install test pooled
	ARELAY_POOLED=1 cargo test --locked --tests --examples -- $(ONLY) --skip corpus --skip shapes:: --skip pool:: \
		--skip notifications_arrive --skip prepare_and_execute_in_sql --skip the_catalog_follows_the_session \
		--skip a_rules_settings --skip a_time_out_for_one --skip options_in_every_spelling --skip a_new_column_after_a_prepared_star
	ARELAY_POOLED=1 cargo test --locked --test integration -- --ignored a_pooler_lets

test-release:
	@scripts/install build
	scripts/test-release

test-install:
	@scripts/install demo
	scripts/test-install

# One workload alone: make bench ONLY='bulk INSERT'
bench:
	@scripts/install bench
	cargo build --locked --release
	python3 -u scripts/bench.py target/release/arelay --only '$(ONLY)'
	$(if $(ONLY),,cargo bench --locked --bench shapes)

soak:
	@scripts/install bench
	cargo build --locked --release
	python3 scripts/soak.py target/release/arelay 600

fuzz:
	@scripts/install build
	fuzz/run $(SECONDS_EACH)

lint:
	@scripts/install lint
	cargo fmt --check
	cargo clippy --locked --all-targets --all-features -- -D warnings
	target/lint/bin/ruff check scripts tests
	target/lint/bin/mypy --strict scripts
	target/lint/node_modules/.bin/oxlint --deny-warnings src/page tests/drivers
	target/lint/node_modules/.bin/tsc --noEmit --checkJs --strict --noUncheckedIndexedAccess --target es2023 --module es2022 src/page/*.js
	shellcheck .ci/run fuzz/run scripts/install scripts/pg-bin scripts/pgbouncer scripts/test-install scripts/test-release scripts/with-server tests/drivers/psql.sh
