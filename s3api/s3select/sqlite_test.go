package s3select_test

import (
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os/exec"
	"strconv"
	"strings"
	"testing"
)

// generator makes expressions that mean the same in both dialects. The few words
// that they spell differently are written as {ours|theirs}.
type generator struct{ *rand.Rand }

func (g generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

// expand replaces I, R, S and B after a $ with an integer, a real, a string and a condition.
func (g generator) expand(template string, depth int) string {
	before, after, found := strings.Cut(template, "$")
	if !found {
		return template
	}
	leaves, rules := g.grammar(after[0])
	if depth > 0 && g.IntN(5) > 0 {
		leaves = rules
	}
	return before + g.expand(g.pick(leaves...), depth-1) + g.expand(after[1:], depth)
}

func (g generator) grammar(kind byte) (leaves, rules []string) {
	common := strings.Split(strings.ReplaceAll(
		"COALESCE(@, @);NULLIF(@, @);CASE WHEN $B THEN @ WHEN $B THEN @ END;CASE $I WHEN $I THEN @ ELSE @ END", "@", "$"+string(kind)), ";")
	compare := g.pick("=", "<>", "!=", "<", "<=", ">", ">=")
	switch kind {
	case 'I':
		return []string{"i", "j", "i", strconv.Itoa(g.IntN(10))}, append(common,
			"$I + $I", "$I - $I * $I", "($I - $I)", "- $I", "$I / NULLIF($I, 0)", "$I % NULLIF($I, 0)",
			"{CHAR_LENGTH|LENGTH}($S)", "CAST($R AS INT)")
	case 'R':
		// Quarters are exact both as decimals and as floats.
		return []string{"r", "r", g.pick("0.5", "2.25", "1.5e0")}, append(common, "($R + $I)", "($R - $R)", "($R * $R)", "CAST($I AS FLOAT)")
	case 'S':
		return []string{"s", "t", g.pick("'a'", "'bé'", "''")}, append(common,
			"($S || $S)", "TRIM($S)", "{TRIM(LEADING FROM |LTRIM(}$S)", "LOWER($S)", "CAST($I AS {STRING|TEXT})",
			fmt.Sprintf("SUBSTRING($S, %d, %d)", g.IntN(4), g.IntN(4)))
	}
	return []string{"i " + compare + " j", "s " + compare + " t", "r IS NULL"}, []string{
		"$B AND $B", "$B OR $B", "($B OR $B)", "NOT $B", "$I " + compare + " $I", "$R " + compare + " $I", "$S " + compare + " $S",
		"$I IS NOT NULL", "$I BETWEEN $I AND $R", "$S NOT BETWEEN $S AND $S", "$I IN ($I, $I, 3)", "$S NOT IN ($S, $S)",
		"$S LIKE '" + g.pick("%", "_", "a", "") + g.pick("%", "_", "b", "é") + g.pick("%", "_", "a", "") + "'",
	}
}

func spell(sql string, side int) string {
	before, rest, found := strings.Cut(sql, "{")
	if !found {
		return sql
	}
	choice, rest, _ := strings.Cut(rest, "}")
	return before + strings.Split(choice, "|")[side] + spell(rest, side)
}

// table returns the same rows as JSON lines and as SQL.
func (g generator) table() (data, script string) {
	script = "PRAGMA case_sensitive_like = ON; CREATE TABLE S3Object (i, j, r, s, t);\n"
	word := func() string {
		return "'" + g.pick("", " ", "a", "B") + g.pick("a", "b", "é") + g.pick("", "a", " ", "ba") + "'"
	}
	for range 30 {
		row := []string{fmt.Sprint(g.IntN(21) - 10), fmt.Sprint(g.IntN(5)), fmt.Sprintf("%.2f", float64(g.IntN(80)-40)/4), word(), word()}
		if i := g.IntN(10); i < len(row) {
			row[i] = "null"
		}
		script += "INSERT INTO S3Object VALUES (" + strings.Join(row, ", ") + ");\n"
		data += strings.ReplaceAll(fmt.Sprintf(`{"i":%s,"j":%s,"r":%s,"s":%s,"t":%s}`+"\n", row[0], row[1], row[2], row[3], row[4]), "'", `"`)
	}
	return data, script
}

type resultRow struct {
	A, B *float64
	C    *string
}

func (r resultRow) equal(other resultRow) bool {
	near := func(a, b *float64) bool {
		return a == b || a != nil && b != nil && math.Abs(*a-*b) <= 1e-12*math.Abs(*a)
	}
	return near(r.A, other.A) && near(r.B, other.B) && (r.C == other.C || r.C != nil && other.C != nil && *r.C == *other.C)
}

func TestRandomQueriesAgreeWithSQLite(t *testing.T) {
	const queries = 600
	g := generator{rand.New(rand.NewPCG(1, 2))}
	data, script := g.table()
	statements := make([]string, queries)
	for i := range statements {
		statements[i] = g.expand(g.pick(
			"SELECT $I AS a, $R AS b, $S AS c FROM S3Object WHERE $B",
			"SELECT $R AS a, CAST($B AS INT) AS b FROM S3Object LIMIT 20",
			"SELECT SUM($I) + COUNT($S) AS a, AVG($R) AS b, MAX($S) AS c FROM S3Object WHERE $B",
			"SELECT MIN($R) AS a, COUNT(*) AS b, MIN($S) AS c FROM S3Object WHERE $B",
		), 3)
		script += "SELECT json_group_array(json_object('a', a, 'b', b" + map[bool]string{true: ", 'c', c"}[strings.Contains(statements[i], " AS c ")] +
			")) FROM (" + spell(statements[i], 1) + ");\n"
	}
	sqlite := exec.Command("sqlite3", "-bail", "-init", "/dev/null", ":memory:")
	sqlite.Stdin = strings.NewReader(script)
	output, err := sqlite.CombinedOutput()
	results := strings.Split(strings.TrimSpace(string(output)), "\n")
	if err != nil || len(results) != queries {
		t.Fatalf("sqlite3: %v: %s", err, results[len(results)-1])
	}
	compared := 0
	for i, statement := range statements {
		a := query{sql: spell(statement, 0), in: lines, out: "<JSON><RecordDelimiter>,</RecordDelimiter></JSON>", data: data}.run(t)
		var got, want []resultRow
		must(t, json.Unmarshal([]byte("["+strings.TrimSuffix(a.records, ",")+"]"), &got))
		must(t, json.Unmarshal([]byte(results[i]), &want))
		same := a.err == nil && len(got) == len(want)
		for row := 0; same && row < len(got); row++ {
			same = got[row].equal(want[row])
		}
		if compared += len(want); !same {
			t.Fatalf("%s\n gave %s %v\n want %s", spell(statement, 0), a.records, a.err, results[i])
		}
	}
	if compared < 4*queries {
		t.Errorf("only %d rows were compared", compared)
	}
}
