import java.io.IOException;
import java.io.StringReader;
import java.math.BigDecimal;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.ResultSetMetaData;
import java.sql.SQLException;
import java.sql.Statement;
import org.postgresql.PGConnection;

/** Uses the table {@code t} through JDBC, and prints what it returns. Takes a URL, a user and a password. */
final class WithJdbc {
    private WithJdbc() {}

    public static void main(String[] arguments) throws IOException, SQLException {
        try (Connection connection = DriverManager.getConnection(arguments[0], arguments[1], arguments[2])) {
            print(connection.getMetaData().getPrimaryKeys(null, connection.getSchema(), "t"));
            StringReader row = new StringReader("1000\tloaded\t2.5\n");
            System.out.println(connection.unwrap(PGConnection.class).getCopyAPI().copyIn("COPY t FROM STDIN", row));
            connection.setAutoCommit(false);
            query(connection);
            timeOut(connection);
        }
    }

    private static void query(Connection connection) throws SQLException {
        String sql = "SELECT k, v, n, date '2020-01-02' + k FROM t WHERE k >= ? AND n > ? AND v <> ? ORDER BY k";
        try (PreparedStatement statement = connection.prepareStatement(sql)) {
            statement.setFetchSize(4);
            // From the fifth time on, the driver names the statement and asks for binary results.
            for (int least = 0; least < 8; least++) {
                statement.setInt(1, least);
                statement.setBigDecimal(2, new BigDecimal("1.25"));
                statement.setString(3, "v1");
                print(statement.executeQuery());
            }
        }
    }

    private static void timeOut(Connection connection) throws SQLException {
        try (Statement statement = connection.createStatement()) {
            statement.setQueryTimeout(1);
            try {
                statement.execute("SELECT count(*) FROM t WHERE pg_sleep(k + 600) IS NULL");
            } catch (SQLException error) {
                System.out.println(error.getSQLState());
            }
            connection.rollback();
            statement.setQueryTimeout(0);
            print(statement.executeQuery("SELECT count(*) FROM t"));
        }
    }

    private static void print(ResultSet rows) throws SQLException {
        ResultSetMetaData columns = rows.getMetaData();
        while (rows.next()) {
            for (int at = 1; at <= columns.getColumnCount(); at++) {
                System.out.printf("%s %s %s, ", columns.getColumnName(at), columns.getColumnTypeName(at),
                        rows.getObject(at));
            }
            System.out.println();
        }
    }
}
