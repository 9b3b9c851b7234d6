import com.zaxxer.hikari.HikariDataSource;
import java.net.URI;
import java.sql.Connection;

import java.sql.SQLException;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.concurrent.Callable;
import java.util.concurrent.Executors;

public class Jdbc {
    // docs: start
    static void beginAsTenant(Connection connection, long tenant) throws SQLException {
        connection.setAutoCommit(false);
        try (var statement = connection.prepareStatement("SELECT set_config('arelay.tenant_id', ?, true)")) {
            statement.setString(1, Long.toString(tenant));
            statement.execute();
        }
    }
    // docs: end

    static void expect(long actual, long expected) {
        if (actual != expected) throw new AssertionError(actual + " is not " + expected);
    }

    static long countPosts(Connection connection) throws SQLException {
        try (var count = connection.prepareStatement("SELECT count(*) FROM posts WHERE id > ?")) {
            count.setLong(1, 0);
            var rows = count.executeQuery();
            rows.next();
            return rows.getLong(1);
        }
    }

    /** From its fifth run on a connection, the driver prepares a statement at the server. */
    static void serveRequests(HikariDataSource pool) throws Exception {
        var requests = new ArrayList<Callable<Long>>();
        for (int round = 0; round < 60; round++) {
            long tenant = 1 + round % 2;
            requests.add(() -> {
                try (var connection = pool.getConnection()) {
                    beginAsTenant(connection, tenant);
                    long count = countPosts(connection);
                    connection.commit();
                    return count;
                }
            });
        }
        var threads = Executors.newFixedThreadPool(6);
        var counts = threads.invokeAll(requests);
        threads.shutdown();
        for (int round = 0; round < 60; round++) expect(counts.get(round).get(), round % 2 == 0 ? 3 : 1);
        try (var connection = pool.getConnection()) {
            throw new AssertionError("without a tenant it counted " + countPosts(connection));
        } catch (SQLException refusal) {
            expect(Long.parseLong(refusal.getSQLState()), 42501);
        }
    }

    public static void main(String[] arguments) throws Exception {
        var url = URI.create(System.getenv("DATABASE_URL"));
        var pool = new HikariDataSource();
        pool.setJdbcUrl("jdbc:postgresql://" + url.getHost() + ":" + url.getPort() + url.getPath() + "?user=postgres");
        pool.setMaximumPoolSize(3);
        serveRequests(pool);
        try (pool; var connection = pool.getConnection()) {
            beginAsTenant(connection, 2);
            var insert = connection.prepareStatement("INSERT INTO authors (id, name) VALUES (?, ?)");
            for (int id = 100; id < 1100; id++) {
                insert.setLong(1, id);
                insert.setString(2, "name " + id);
                insert.addBatch();
            }
            expect(Arrays.stream(insert.executeBatch()).sum(), 1000);
            expect(connection.createStatement().executeUpdate("DELETE FROM authors WHERE id = 100"), 1);
            var all = connection.prepareStatement("SELECT id FROM authors");
            all.setFetchSize(64);
            int fetched = 0;
            for (var rows = all.executeQuery(); rows.next(); ) fetched++;
            expect(fetched, 1000);
            connection.commit();
        }
    }
}
