// Package memory holds the daemon to its memory budget under crowds of clients.
package memory

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/basaltstore/basalt/test/harness"
)

const budgetMiB, marginMiB = 128, 256

var hold = flag.Duration("hold", 0, "how long each crowd stays after a usual client has been served")

func TestMain(m *testing.M) { harness.Main(m) }

// appliance is a daemon with a small budget, and the bucket "bkt".
type appliance struct {
	*harness.Daemon
	t      *testing.T
	bucket harness.Bucket
}

func start(t *testing.T) appliance {
	d := harness.Start(t, harness.Options{TLS: true, Admin: true, Pool: fmt.Sprintf(`memory = "%dMiB"`, budgetMiB)})
	return appliance{d, t, harness.NewBucket(t, d.Client(), "bkt")}
}

// head returns the signed head of a request, such as "GET /bkt/key", whose body has a length.
func (a appliance) head(line string, length int) string {
	method, target, _ := strings.Cut(line, " ")
	r, err := http.NewRequest(method, a.URL+target, nil)
	harness.Must(a.t, err)
	r.Header.Set("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD")
	keys := aws.Credentials{AccessKeyID: harness.MainAccount().AccessKey, SecretAccessKey: harness.MainAccount().SecretKey}
	harness.Must(a.t, v4.NewSigner().SignHTTP(a.t.Context(), keys, r, "UNSIGNED-PAYLOAD", "s3", "us-east-1", time.Now()))
	var head strings.Builder
	fmt.Fprintf(&head, "%s HTTP/1.1\r\nHost: %s\r\nContent-Length: %d\r\n", line, r.Host, length)
	harness.Must(a.t, r.Header.Write(&head))
	return head.String() + "\r\n"
}

// request returns a whole signed request.
func (a appliance) request(line, body string) string { return a.head(line, len(body)) + body }

// crowd opens connections to one of the daemon's URLs, and sends the same text on each. A client that is
// turned away is left out. The connections last until the test ends.
func (a appliance) crowd(url string, clients int, text string) (crowd []net.Conn) {
	scheme, address, _ := strings.Cut(url, "://")
	pem, err := os.ReadFile(a.CertificateFile())
	harness.Must(a.t, err)
	secure := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "127.0.0.1", CurvePreferences: []tls.CurveID{tls.X25519}}
	secure.RootCAs.AppendCertsFromPEM(pem)
	sent := []byte(text)
	var mu sync.Mutex
	var sending sync.WaitGroup
	for range clients {
		c, err := net.DialTimeout("tcp", address, harness.Patience)
		harness.Must(a.t, err)
		socket := c.(*net.TCPConn)
		harness.Must(a.t, socket.SetLinger(0))
		harness.Must(a.t, socket.SetDeadline(time.Now().Add(harness.Patience)))
		a.t.Cleanup(func() { _ = socket.Close() })
		if scheme == "https" {
			stream := tls.Client(c, secure)
			if c = stream; stream.Handshake() != nil {
				continue
			}
		}
		sending.Go(func() {
			if _, err := c.Write(sent); err == nil {
				mu.Lock()
				defer mu.Unlock()
				crowd = append(crowd, c)
			}
		})
	}
	sending.Wait()
	return crowd
}

// statuses reads no more than the status of each client's answer, and counts them. Zero stands for none.
func statuses(crowd []net.Conn) map[int]int {
	counts := map[int]int{}
	for _, c := range crowd {
		line := make([]byte, len("HTTP/1.1 200"))
		_, _ = io.ReadFull(c, line) // a connection that was closed has no status
		status, _ := strconv.Atoi(string(line[len("HTTP/1.1 "):]))
		counts[status]++
	}
	return counts
}

// expectServed requires that some of a crowd got a status, and the others were told to slow down or were evicted.
func (a appliance) expectServed(crowd []net.Conn, want int) {
	a.t.Helper()
	counts := statuses(crowd)
	a.t.Log("statuses:", counts)
	if counts[want] == 0 || counts[want]+counts[http.StatusServiceUnavailable]+counts[0] != len(crowd) {
		a.t.Errorf("the crowd got the statuses %v, and not %d", counts, want)
	}
}

// expectUnharmed requires that a new client is served, and that the daemon has never left its budget.
func (a appliance) expectUnharmed() {
	a.t.Helper()
	began, body := time.Now(), harness.Noise(1, 300<<10)
	bucket := harness.Bucket{Client: a.Client(), Name: "bkt"}
	harness.Must(a.t, bucket.Put("usual", body))
	got, err := bucket.Get("usual")
	if err != nil || !bytes.Equal(got, body) {
		a.t.Fatalf("a usual client got %d bytes: %v", len(got), err)
	}
	took := time.Since(began)
	time.Sleep(*hold)

	process, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", a.PID()))
	harness.Must(a.t, err)
	peakKiB, _ := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(process)[1]))
	a.t.Logf("the peak was %d MiB, and a usual client took %v", peakKiB>>10, took.Round(time.Millisecond))
	if peakKiB>>10 > budgetMiB+marginMiB {
		a.t.Errorf("the daemon grew to %d MiB, with a budget of %d", peakKiB>>10, budgetMiB)
	}
}
