package mount_test

import (
	"os"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

// sourceTree returns a local folder with text, a binary, a sparse file and each kind of link.
func sourceTree(t *testing.T) string {
	t.Helper()
	goroot := strings.TrimSpace(harness.Run(t, "go", "env", "GOROOT"))
	tree := t.TempDir()
	harness.Must(t, os.WriteFile(tree+"/noise", harness.Noise(1, 5<<20), 0o444))
	place{t: t, dir: tree}.sh(`cp -rL '` + goroot + `/src/encoding' . && chmod -R u+w encoding
		ln noise hard && ln -s encoding/json soft && truncate -s 3M sparse && echo end >> sparse
		setfattr -n user.colour -v blue sparse && setfacl -m u:1234:r sparse
		touch -d '2001-02-03 04:05:06.789012345' noise && chown 1234:5678 sparse`)
	return tree
}

func TestRealProgramsWorkOnTheMount(t *testing.T) {
	cases(t, "", map[string]func(*testing.T, place){
		"git clones, packs and checks": func(t *testing.T, p place) {
			origin := sourceTree(t)
			const git = "git -c user.name=t -c user.email=t@example.com -c safe.directory='*' "
			p.sh(`cd ` + origin + ` && git init -q && ` + git + `add encoding soft && ` + git + `commit -qm one`)
			p.sh(git + `clone -q --no-local ` + origin + ` clone && cd clone && echo two > two && git add two && ` + git + `commit -qm two
				git gc -q --aggressive --prune=now && git fsck --full --strict && git clone -q . ../linked && git -C ../linked fsck`)
			equal(t, "git status", p.sh(`git -C clone status --porcelain && diff -r clone/encoding `+origin+`/encoding`), "")
		},
		"SQLite in WAL mode has two writers": func(t *testing.T, p place) {
			equal(t, "the journal mode", p.sh(`sqlite3 db 'pragma journal_mode=wal; create table t(writer, n, padding)'`), "wal")
			equal(t, "the database", p.sh(sqliteWriters("db", "db")), "ok\n200|2")
			got, err := p.Get("db")
			p.must(err)
			copied := t.TempDir() + "/db"
			p.must(os.WriteFile(copied, got, 0o600))
			equal(t, "the object's rows", p.sh(`sqlite3 `+copied+` 'select count(*) from t'`), "200")
		},
		"a second rsync copies nothing": func(t *testing.T, p place) {
			rsync := "rsync -aHAXS --modify-window=-1 --itemize-changes " + sourceTree(t) + "/ copy/"
			if !strings.Contains(p.sh(rsync), "noise") {
				t.Fatal("the first rsync copied nothing")
			}
			equal(t, "the second rsync", p.sh(rsync), "")
			equal(t, "an rsync by checksum", p.sh(rsync+" --checksum"), "")
		},
		"tar unpacks what it packed": func(t *testing.T, p place) {
			archive := t.TempDir() + "/tree.tar"
			p.sh(`tar --format=posix --sparse -cf ` + archive + ` -C ` + sourceTree(t) + ` . && tar -xf ` + archive)
			equal(t, "tar's comparison", p.sh(`tar -df `+archive), "")
		},
		"go builds a program that runs": func(t *testing.T, p place) {
			p.write("go.mod", "module hello\n")
			p.write("main.go", "package main\nfunc main() { println(`hello`) }\n")
			equal(t, "its output", p.sh(`mkdir tmp && GOTMPDIR=$PWD/tmp go build -buildvcs=false && ./hello 2>&1`), "hello")
		},
		"fio verifies what it wrote": func(_ *testing.T, p place) {
			p.sh(`fio --size=8m --verify=crc32c --verify_fatal=1 --verify_state_save=0 \
				--name=sequential --rw=write --bs=1m \
				--name=random --rw=randwrite --bsrange=4k-64k --fsync=32 \
				--name=direct --rw=randwrite --bs=16k --direct=1 --ioengine=libaio --iodepth=8 \
				--name=mapped --rw=randwrite --bs=4k --ioengine=mmap`)
		},
	})
}

// sqliteWriters is a script in which two processes insert 100 rows each.
func sqliteWriters(first, second string) string {
	return `writer() { for n in $(seq 100); do echo "insert into t values($2, $n, randomblob(2000));"; done |
			sqlite3 -bail -cmd '.timeout 120000' "$1"; }
		writer ` + first + ` 1 & one=$!
		writer ` + second + ` 2
		wait $one
		sqlite3 ` + first + ` 'pragma integrity_check; select count(*), count(distinct writer) from t'`
}
