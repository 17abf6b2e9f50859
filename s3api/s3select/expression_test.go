package s3select_test

import (
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/s3api/s3select/sql"
)

func expressions() [][2]string {
	return [][2]string{
		{"CAST((4854803-4779736) AS DECIMAL)/4779736*100.0", "1.5705260708959658022953568983726297854"},
		{"CAST((738430-710231) AS DECIMAL)/710231*100.0", "3.9703983633493891424057806544631253775"},
		{"0.1 + 0.2, 1.50 * 2, 1.0 / 4, 100.0 / 0.5, -0.05, 7.5 % 2", "0.3,3.00,0.25,200,-0.05,1.5"},
		{"9223372036854775807.0 + 1, 0.000000001 * 0.0000000001", "9223372036854775808.0,0.0000000000000000001"},
		{"7 / 2, -7 / 2, -7 % 3, 1 + 2 * 3, (1 + 2) * 3, 1 - -1, 1e0 / 4, 1e21 * 10", "3,-3,-1,7,9,2,0.25,1e+22"},
		{"n + 1, price * 2, n = 42, n = '42', n < '5', n < 5, blank + 1", "43,19.00,true,true,true,false,"},
		{"9223372036854775807 + 1", "IntegerOverflow: line 2: "},
		{"n / 0", "DivisionByZero: line 2: "},
		{"CASE WHEN n > 0 THEN 1 ELSE 1 / 0 END", "1"},
		{"name + 1", `CastFailed: line 2: "Zoë" is not a number`},
		{"1e308 * 10, 1e308 * 10 * 0, 1e308 * 10 * 0 < 1", "+Inf,NaN,"},
		{"CAST('nan' AS FLOAT), CAST('-inf' AS FLOAT)", "NaN,-Inf"},
		{"TRUE < 1", "InvalidDataType: "},
		{"NULL AND FALSE, NULL OR TRUE, NULL AND TRUE, NOT NULL, NOT 1 = 2 AND 1 <> 1 OR 1 != 2", "false,true,,,true"},
		{"n IN (1, 42), n NOT IN (1, NULL), n IN [42, NULL], n BETWEEN 42 AND 42, n NOT BETWEEN NULL AND 1", "true,,true,true,true"},
		{"blank IS NULL, NULL IS NULL, NULL IS MISSING, MISSING IS NOT NULL, (n > 1) IS TRUE", "false,true,false,false,true"},
		{"COALESCE(NULL, MISSING, n), NULLIF(n, 42), NULLIF(1, 2), CASE n WHEN 1 THEN 'a' WHEN 42 THEN 'b' END", "42,,1,b"},
		{"CAST(price AS INT), CAST(-2.9e0 AS INTEGER), CAST(' TRUE ' AS BOOL), CAST(0 AS BOOL), CAST(TRUE AS INT)", "9,-2,true,false,1"},
		{"CAST(n AS FLOAT) / 8, CAST(1e-2 AS NUMERIC), CAST(2.345 AS DECIMAL(3, 2)), CAST(n + 1 AS STRING) < '5'", "5.25,0.01,2.34,true"},
		{"CAST(123.4 AS DECIMAL(3, 2))", "CastFailed: "},
		{"CAST(1e19 AS INT)", "CastFailed: "},
		{"CAST('1,5' AS FLOAT)", "CastFailed: "},
		{"name LIKE 'Zo_', name LIKE 'zo%', name LIKE '%_o%_', name NOT LIKE '____', 'a' LIKE 'a%a', '' LIKE '%'", "true,false,true,true,false,true"},
		{"'5%' LIKE '_!%' ESCAPE '!', '55' LIKE '_!%' ESCAPE '!', 'Zoë' LIKE name", "true,false,true"},
		{"name LIKE 'a!' ESCAPE '!'", "LikeInvalidInputs: "},
		{"CHAR_LENGTH(name), CHARACTER_LENGTH(''), UPPER(name), LOWER('ÀB'), name || n || 'it''s'", "3,0,ZOË,àb,Zoë42it's"},
		{"SUBSTRING(name, 3), SUBSTRING(name FROM 2 FOR 1), SUBSTRING(name, -1, 3), SUBSTRING(name, 9), SUBSTRING(name, -9, 2)", "ë,o,Z,,"},
		{"SUBSTRING(name, 1, -1)", "EvaluatorInvalidArguments: "},
		{"TRIM(' a '), TRIM(LEADING FROM ' a '), TRIM(TRAILING 'ëo' FROM name), TRIM(BOTH '12' FROM '1a21')", "a,a ,Z,a"},
		{"UTCNOW(), TO_TIMESTAMP('2007T'), `2007-04-05T14:30+05:30`, CAST('2007-04-05 14:30:01.250' AS TIMESTAMP)",
			"2026-01-31T03:50:47Z,2007-01-01,2007-04-05T14:30:00+05:30,2007-04-05T14:30:01.25Z"},
		{"at = `2024-03-01T07:30Z`, at > `2024-03-01T`, TO_TIMESTAMP('20240301T073000Z') = at", "true,true,true"},
		{"TO_TIMESTAMP('01/02/2024')", "CastFailed: "},
		{"TO_TIMESTAMP('2023-02-29')", "CastFailed: "},
		{"DATE_ADD(year, 1, at), DATE_ADD(month, -1, `2024-03-31T`), DATE_ADD(hour, 25, `2024-12-31T`)", "2025-02-28T23:30:00-08:00,2024-02-29,2025-01-01T01:00:00Z"},
		{"DATE_ADD(second, 9223372036854775807, at)", "EvaluatorInvalidArguments: "},
		{"DATE_DIFF(year, `2010T`, `2010-12-31T`), DATE_DIFF(month, `2011-05T`, `2010T`), DATE_DIFF(day, `2010-01-01T23:00Z`, `2010-01-02T01:00Z`)", "0,-16,0"},
		{"DATE_DIFF(second, `0001T`, `9999T`), DATE_DIFF(minute, at, `2024-03-01T08:00Z`)", "315506361600,30"},
		{"EXTRACT(YEAR FROM at), EXTRACT(day FROM at), EXTRACT(MINUTE FROM at), EXTRACT(TIMEZONE_HOUR FROM at)", "2024,29,30,-8"},
		{"TO_STRING(at, 'MMMM d yy h:mm a X'), TO_STRING(at, 'y-MM-dd''T''HH:m:ss.SSSXXX'), TO_STRING(`2007T`, 'MMM MMMMM M x X hh n')",
			"February 29 24 11:30 PM -08,2024-02-29T23:30:00.000-08:00,Jan J 1 +00 Z 12 0"},
		{"TO_STRING(at, 'Q')", "EvaluatorInvalidTimestampFormatPatternSymbol: "},
		{`s.NAME, S3Object."name", s['name'], _1 /* first */ -- column` + "\n", "Zoë,Zoë,Zoë,Zoë"},
		{`"NAME"`, `MissingHeaders: line 1: the header has no column "NAME", only ["name" "n"`},
		{"1 +", `ParseUnexpectedToken: at character 12 of the SQL: expected a value, but found "FROM"`},
		{"'open", "LexerInvalidLiteral: at character 8 "},
		{"1x", "LexerInvalidLiteral: "},
		{"sqrt(4)", "UnsupportedFunction: "},
		{"n, COUNT(*)", "UnsupportedSqlStructure: "},
		{"SUM(COUNT(*))", "UnsupportedSqlStructure: "},
	}
}

const oneRecord = "name,n,price,blank,at\nZoë,42,9.50,,2024-02-29T23:30-08:00\n"

func TestExpressions(t *testing.T) {
	for _, c := range expressions() {
		if !strings.Contains(c[1], ": ") {
			c[1] += "\n"
		}
		query{sql: "SELECT " + c[0] + " FROM S3Object s", in: headedCSV, data: oneRecord, want: c[1]}.check(t)
	}
}

func TestAggregatesAndLimit(t *testing.T) {
	const data = "9,b,9223372036854775807\n10,c,1\n,a,0.5\n"
	for sql, want := range map[string]string{
		"SELECT COUNT(*), COUNT(_1), COUNT(_1 + 0), MIN(_1), MAX(_1), SUM(_1), AVG(_1) FROM S3Object": "3,3,2,9,10,19,9.5\n",
		"SELECT MIN(CAST(_2 AS STRING)), MAX(UPPER(_2)), SUM(_3), SUM(_1) / COUNT(*) FROM S3Object;":  "a,C,9223372036854775808.5,6\n",
		"SELECT COUNT(*), SUM(_1), AVG(_1), MIN(_1) FROM S3Object WHERE _2 = 'z'":                     "0,,,\n",
		"SELECT COUNT(*) FROM S3Object LIMIT 1":                                                       "3\n",
		"select _2 from s3object where _2 > 'a' limit 1":                                              "b\n",
		"SELECT * FROM S3Object LIMIT 0":                                                              "",
		"SELECT MAX(_2) FROM S3Object":                                                                "CastFailed: line 1: ",
		"SELECT * FROM S3Object WHERE COUNT(*) > 1":                                                   "UnsupportedSqlStructure: ",
		"SELECT * FROM S3Object ORDER BY _1":                                                          "UnsupportedSqlStructure: ",
		"SELECT t.* FROM S3Object s":                                                                  "InvalidTableAlias: ",
	} {
		query{sql: sql, in: plainCSV, data: data, want: want}.check(t)
	}
}

func TestLimitsOfTheSQL(t *testing.T) {
	long := strings.Repeat("a", 200_000)
	for _, c := range [][2]string{
		{strings.Repeat(" ", sql.MaxLength) + "1", "ExpressionTooLong: "},
		{strings.Repeat("(", 100_000), "UnsupportedSqlStructure: "},
		{strings.Repeat("NOT ", 50_000), "UnsupportedSqlStructure: "},
		{strings.Repeat("- ", 50_000), "UnsupportedSqlStructure: "},
		{"_1" + strings.Repeat("+1", 50_000), "UnsupportedSqlStructure: "},
		{"a" + strings.Repeat(".a", 50_000), "UnsupportedSqlStructure: "},
		{"_1 = 'b'" + strings.Repeat(" OR _1 = 'b'", 1000), "false\n"},
		{"_1 LIKE '" + strings.Repeat("%a", 500) + "%b'", "false\n"},
		{"MAX(CAST(_1 AS STRING))", "OverMaxRecordSize: line 1: "},
		{"_1 LIKE _1", "EvaluatorInvalidArguments: "},
		{"_1" + strings.Repeat(", _1", 6), "OverMaxRecordSize: line 1: "},
		{"CHAR_LENGTH(_1" + strings.Repeat(" || _1", 20) + ")", "OverMaxRecordSize: line 1: "},
	} {
		query{sql: "SELECT " + c[0] + " FROM S3Object", in: plainCSV, data: long, want: c[1]}.check(t)
	}
}

func TestStatementCutAnywhereIsRefused(t *testing.T) {
	for _, c := range expressions() {
		for end := range len(c[0]) {
			if _, err := sql.Compile("SELECT "+c[0][:end]+" ?", time.Time{}); err == nil {
				t.Errorf("%q compiles", c[0][:end])
			}
			if _, err := sql.Compile("SELECT "+c[0][:end], time.Time{}); err == nil {
				t.Errorf("%q compiles without FROM", c[0][:end])
			}
		}
	}
}

func FuzzSQL(f *testing.F) {
	for _, c := range expressions() {
		f.Add("SELECT " + c[0] + " FROM S3Object s")
	}
	f.Add("SELECT s.a[0].b AS c FROM S3Object[*].x[*] s WHERE s.a IS NOT MISSING LIMIT 3;")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := sql.Compile(text, time.Time{}); err == nil {
			expectClientsFault(t, query{sql: text, in: headedCSV, out: toJSON, data: oneRecord})
			expectClientsFault(t, query{sql: text, in: lines, out: toJSON, data: `{"x":[{"a":[{"b":1}]}],"n":4,"name":"é"}`})
		}
	})
}
