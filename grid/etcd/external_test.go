package etcd

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/basaltstore/basalt/grid/kv"
	"github.com/basaltstore/basalt/grid/kv/kvtest"
	"github.com/basaltstore/basalt/grid/trust"
)

func spawn(t testing.TB, cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	check(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
}

// startExternal runs the etcd on the PATH, and returns a client that it has answered.
func startExternal(t *testing.T, address string, settings trust.ExternalEtcd, flags ...string) *Cluster {
	url, peer := settings.Endpoints[len(settings.Endpoints)-1], "http://"+portAfter(address, 1)
	cmd := exec.Command("etcd", append(flags, "--data-dir", filepath.Join(t.TempDir(), "data"), "--listen-client-urls", url,
		"--advertise-client-urls", url, "--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer)...)
	cmd.Args, cmd.Stderr = append(cmd.Args, "--logger", "zap", "--log-level", "error"), t.Output()
	spawn(t, cmd)
	c := external(t, settings)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	must(c.Store().Do(ctx, readAll()))
	return c
}

func external(t *testing.T, settings trust.ExternalEtcd) *Cluster {
	return patient(t, Config{Identity: &trust.Identity{Etcd: settings}})
}

func TestAnExternalClusterWithADeadEndpoint(t *testing.T) {
	t.Parallel()
	address := loopback()
	c := startExternal(t, address, trust.ExternalEtcd{Endpoints: []string{"http://" + portAfter(address, 2), "http://" + address}})
	kvtest.Contract(t, c.Store())
	if report := c.Report(t.Context()); !slices.Equal(report.Voters, []Voter{{Name: address, Reachable: true, Leader: true}, {Name: portAfter(address, 2)}}) {
		t.Errorf("the report is %+v", report)
	}
}

func TestAnExternalClusterWithTLSAndAPassword(t *testing.T) {
	t.Parallel()
	address, key := loopback(), must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	host, _, _ := net.SplitHostPort(address)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "etcd"}, NotAfter: time.Now().Add(time.Hour), IsCA: true,
		BasicConstraintsValid: true, IPAddresses: []net.IP{net.ParseIP(host)}}
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))})
	settings := trust.ExternalEtcd{Endpoints: []string{"https://" + address}, CA: certificate, Certificate: certificate, User: "root", Password: "right",
		Key: pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))})}
	file := filepath.Join(t.TempDir(), "tls.pem")
	check(t, errors.Join(os.WriteFile(file, certificate, 0o600), os.WriteFile(file+".key", settings.Key, 0o600)))
	c := startExternal(t, address, settings, "--cert-file", file, "--key-file", file+".key", "--trusted-ca-file", file, "--bcrypt-cost", "4")
	e := c.client.current()[0]
	auth := pb.NewAuthClient(e.conn)
	must(auth.UserAdd(t.Context(), &pb.AuthUserAddRequest{Name: "root", Password: "right"}))
	must(auth.UserGrantRole(t.Context(), &pb.AuthUserGrantRoleRequest{User: "root", Role: "root"}))
	must(auth.AuthEnable(t.Context(), &pb.AuthEnableRequest{}))
	kvtest.Contract(t, c.Store())

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	e.token.Store(new("expired.1"))
	check(t, c.Store().Wait(ctx, "/", 1))
	e.token.Store(new("expired.1"))
	must(c.Store().Do(ctx, kv.Txn{Write: []kv.Write{{Key: "/a"}}}))

	settings.Password = "wrong"
	if _, err := external(t, settings).Store().Do(ctx, readAll()); err == nil || errors.Is(err, kv.ErrUnavailable) || !strings.Contains(err.Error(), "password") {
		t.Errorf("with a wrong password: %v", err)
	}
	settings.CA = nil
	distrustful := external(t, settings)
	eventually(t, "the error names the certificate", func() bool {
		brief, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
		defer cancel()
		_, err := distrustful.Store().Do(brief, readAll())
		return err != nil && strings.Contains(err.Error(), "unknown authority")
	})
}

func TestUnusableExternalSettingsAreRefused(t *testing.T) {
	for _, settings := range []trust.ExternalEtcd{
		{Endpoints: []string{"etcd:2379"}}, {Endpoints: []string{"https://user:secret@etcd"}}, {Endpoints: []string{"https://etcd/v3"}},
		{CA: []byte("text")}, {Key: []byte("text")}, {Password: "secret"},
	} {
		if err := CheckExternal(settings); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%+v: %v", settings, err)
		}
	}
}
