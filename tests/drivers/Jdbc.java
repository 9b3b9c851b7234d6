import java.net.URI;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.SQLException;
import java.util.Arrays;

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

    public static void main(String[] arguments) throws SQLException {
        var url = URI.create(System.getenv("DATABASE_URL"));
        var target = "jdbc:postgresql://" + url.getHost() + ":" + url.getPort() + url.getPath() + "?user=postgres";
        try (var connection = DriverManager.getConnection(target)) {
            var count = connection.prepareStatement("SELECT count(*) FROM posts WHERE id > ?");
            // From its fifth run on, the driver prepares a statement at the server.
            for (int round = 0; round < 20; round++) {
                beginAsTenant(connection, 1 + round % 2);
                count.setLong(1, 0);
                var rows = count.executeQuery();
                rows.next();
                expect(rows.getLong(1), round % 2 == 0 ? 3 : 1);
                connection.commit();
            }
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
