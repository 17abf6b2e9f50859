package etcd

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/grid/trust"
)

func TestACertificateThatWillRunOutIsReported(t *testing.T) {
	id, now := must(trust.NewGrid("p", "n0")), time.Now()
	c := &Cluster{config: Config{Identity: id, Folder: trust.Folder(t.TempDir())}}
	c.keys = must(newKeys(c.config))
	c.keys.credential = must(trust.NewCredential(id, 0, func() time.Time { return now }))
	expect := func(want string) {
		t.Helper()
		if got := strings.Join(c.Warnings(now), "; "); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	id.Etcd.Certificate = encodePEM("CERTIFICATE", id.Certificate)
	check(t, c.keys.writeCertificate())
	expect("")

	now = now.Add(trust.DefaultLife - expiryNotice/2)
	expect("grid.etcd_cert is valid only until")
	id.Etcd.Certificate = nil

	path := c.config.path(certificateFile)
	check(t, os.Remove(path))
	check(t, os.Mkdir(path, 0o700))
	if c.keys.writeCertificate() == nil {
		t.Fatal("the file was replaced")
	}
	expect("can't be renewed")
	check(t, os.Remove(path))
	check(t, c.keys.writeCertificate())
	expect("")
}
