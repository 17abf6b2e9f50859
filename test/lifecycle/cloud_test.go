package lifecycle_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/basaltstore/basalt/test/harness"
)

// farPool is a cloud pool of one copy, which can fall silent.
type farPool struct {
	copy    atomic.Pointer[[]byte]
	silence atomic.Pointer[chan struct{}] // requests wait until it is closed
	held    atomic.Int32                  // the requests that have met the silence
	waiting atomic.Int32                  // those of them that are still there
}

func (p *farPool) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if silence := p.silence.Load(); silence != nil {
		p.waiting.Add(1)
		p.held.Add(1)
		select {
		case <-*silence:
		case <-r.Context().Done():
		}
		p.waiting.Add(-1)
	}
	switch stored := p.copy.Load(); {
	case r.Method == http.MethodPut:
		body, _ := io.ReadAll(r.Body) // a short copy fails the test when it is read
		p.copy.Store(&body)
	case r.Method == http.MethodDelete || r.URL.Path == "/far":
	case stored != nil:
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(*stored))
	default:
		w.WriteHeader(http.StatusNotFound)
		fmt.Fprint(w, "<Error><Code>NoSuchKey</Code></Error>")
	}
}

func (p *farPool) fallSilent() (speak func()) {
	silence := make(chan struct{})
	p.silence.Store(&silence)
	return sync.OnceFunc(func() {
		p.silence.Store(nil)
		close(silence)
	})
}

// startTiered returns a daemon whose object bucket/file has the bytes, and has them only in the pool.
func startTiered(t *testing.T, data []byte) (*harness.Daemon, harness.Bucket, *farPool) {
	pool := new(farPool)
	server := httptest.NewServer(pool)
	t.Cleanup(server.Close)
	d := harness.Start(t, harness.Options{Mount: true, Extra: fmt.Sprintf(`
		[[ilm.cloud_pool]]
		name = "far"
		url = %q
		bucket = "far"
		[[ilm.rule]]
		name = "all"
		placement = [{ cloud_pool = "far" }]`, server.URL)})
	b := harness.NewBucket(t, d.Client(), "bucket")
	harness.Must(t, b.Put("file", data))
	awaitTiered(t, b, "file")
	return d, b, pool
}

// launch starts a program that will wait for the silent pool, and returns once it does.
func (p *farPool) launch(t *testing.T, argv ...string) *exec.Cmd {
	t.Helper()
	before, command := p.held.Load(), exec.Command(argv[0], argv[1:]...)
	harness.Must(t, command.Start())
	harness.Eventually(t, argv[0]+" waits for the pool", func() bool { return p.held.Load() > before })
	return command
}

func TestNobodyIsHeldByASilentCloudPool(t *testing.T) {
	t.Parallel()
	data := harness.Noise(1, 300_000)
	d, b, pool := startTiered(t, data)
	path := filepath.Join(d.Mount, "bucket", "file")
	harness.Contains(t, aws.ToString(head(t, b, "file").Restore), `ongoing-request="false"`)
	speak := pool.fallSilent()
	defer speak()

	// A request that waited for as long as others do would be sent twice.
	if answer := head(t, b, "file"); answer.Restore != nil || *answer.ContentLength != int64(len(data)) || pool.held.Load() != 1 {
		t.Errorf("after %d requests to the pool, HEAD gave %+v", pool.held.Load(), answer)
	}
	write := []string{"dd", "if=/dev/zero", "of=" + path, "bs=4", "count=1", "conv=notrunc"}
	for _, argv := range [][]string{
		write,
		{"truncate", "-s", "10", path},
		{"fallocate", "--punch-hole", "-l", "10", path},
		{"dd", "if=" + path, "of=/dev/null", "bs=4096", "iflag=direct"},
	} {
		for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
			command := pool.launch(t, argv...)
			held := pool.held.Load()
			harness.Run(t, "stat", "--cached=never", path)
			harness.Must(t, command.Process.Signal(signal))
			if err := command.Wait(); err == nil || pool.held.Load() != held {
				t.Errorf("%s: %v, after %d more requests", argv, err, pool.held.Load()-held)
			}
			harness.Eventually(t, "the request to the pool ends", func() bool { return pool.waiting.Load() == 0 })
		}
	}
	command := pool.launch(t, write...)
	held := pool.held.Load()
	if d.Stop(); command.Wait() == nil || pool.held.Load() != held {
		t.Error("the stop waited for the write")
	}

	// A routine signal doesn't end the wait. Another does, and the write that is repeated joins the same fetch.
	const twice = `$SIG{CHLD} = $SIG{INT} = sub {}; open F, "+<", $ARGV[0] or exit 1;
		syswrite(F, "x") and exit 2; $!{EINTR} or exit 3; open MARK, ">", $ARGV[1]; syswrite(F, "\0" x 4) or exit 4; close F or exit 5`
	d.Start()
	mark := filepath.Join(t.TempDir(), "interrupted")
	command = pool.launch(t, "perl", "-e", twice, path, mark)
	held = pool.held.Load()
	harness.Must(t, command.Process.Signal(syscall.SIGINT))
	harness.Eventually(t, "the first write has failed and the second waits", func() bool {
		call, _ := os.ReadFile(fmt.Sprintf("/proc/%d/syscall", command.Process.Pid)) // empty once the program has ended
		_, err := os.Stat(mark)
		return err == nil && strings.HasPrefix(string(call), fmt.Sprint(syscall.SYS_WRITE, " "))
	})
	harness.Must(t, command.Process.Signal(syscall.SIGCHLD))
	harness.Run(t, "stat", "--cached=never", path) // the kernel sends the interrupt before this request
	if pool.held.Load() != held {
		t.Error("the fetch has started over")
	}
	speak()
	harness.Must(t, command.Wait())
	copy(data, make([]byte, 4))
	if got, err := os.ReadFile(path); !bytes.Equal(got, data) {
		t.Errorf("the file has %d other bytes: %v", len(got), err)
	}
}

func TestALostCopyIsReportedAsLost(t *testing.T) {
	t.Parallel()
	data := harness.Noise(1, 300_000)
	d, b, pool := startTiered(t, data)
	sound := *pool.copy.Load()
	for i, c := range []struct {
		copy *[]byte
		word string
	}{{nil, "missing"}, {new(sound[:100]), "cut short"}, {new(bytes.Repeat([]byte{1}, len(sound))), "damaged"}} {
		pool.copy.Store(c.copy)
		head(t, b, "file")
		if status, answer := send(t, d, http.MethodGet, "/bucket/file", ""); status != http.StatusInternalServerError {
			t.Errorf("reading a copy that is %s: %d %s", c.word, status, answer)
		}
		if c.copy == nil {
			if status, answer := send(t, d, http.MethodPost, "/bucket/file?restore", "<RestoreRequest><Days>2</Days></RestoreRequest>"); status != http.StatusInternalServerError {
				t.Errorf("restoring it: %d %s", status, answer)
			}
		}
		log := d.Log()
		if strings.Count(log, `the copy of \"bucket/file\"`) != i+1 || !strings.Contains(log, "there is "+c.word) ||
			strings.Contains(log, "a request to a cloud pool failed") {
			t.Errorf("of a copy that is %s, the log says:\n%s", c.word, log)
		}
	}
	harness.Contains(t, d.Run("status"), "degraded: stored data", `starting with the copy of "bucket/file"`)
	pool.copy.Store(&sound)
	if got, err := b.Get("file"); !bytes.Equal(got, data) {
		t.Errorf("the copy that is back gave %d bytes: %v", len(got), err)
	}
	if damaged := d.Status().Damaged; len(damaged) > 0 {
		t.Errorf("the status still names %q", damaged)
	}
}
