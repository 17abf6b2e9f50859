package config

import (
	"cmp"
	"net/url"
	"path/filepath"
	"time"

	"github.com/basaltstore/basalt/grid/trust"
)

// Grid is the section [grid]. It is that of a grid's node, or of a single machine that serves clients.
type Grid struct {
	Node   string  `toml:"node"`
	Listen Address `toml:"listen"`
	Site   string  `toml:"site"`

	// Etcd is the user's own cluster. Without it the nodes embed one.
	Etcd         []string `toml:"etcd"`
	EtcdCA       Document `toml:"etcd_ca"`
	EtcdCert     Document `toml:"etcd_cert"`
	EtcdKey      Secret   `toml:"etcd_key"`
	EtcdUser     string   `toml:"etcd_user"`
	EtcdPassword Secret   `toml:"etcd_password"`

	Lease        Duration `toml:"lease"`
	Silence      Duration `toml:"silence"`
	Hold         Duration `toml:"hold"`
	EtcdElection Duration `toml:"etcd_election"`
	Notice       Duration `toml:"notice"`
	Handover     Duration `toml:"handover"`

	CertificateLife Duration `toml:"certificate_life"`

	MountLease Duration `toml:"mount_lease"`
	MountGrace Duration `toml:"mount_grace"`
}

func (g *Grid) defaults() {
	g.Lease, g.Silence, g.Hold = Duration(3*time.Second), Duration(1500*time.Millisecond), Duration(15*time.Second)
	g.EtcdElection = Duration(500 * time.Millisecond)
	g.Notice, g.Handover = Duration(2*time.Second), Duration(90*time.Second)
	g.CertificateLife = Duration(trust.DefaultLife)
	g.MountLease, g.MountGrace = Duration(5*time.Second), Duration(30*time.Second)
}

func (g *Grid) check(at *place) {
	if err := trust.CheckName(g.Node); at.require("node", g.Node != "") && err != nil {
		at.key("node").failf("%v", err)
	}
	if err := trust.CheckAddress(string(g.Listen)); at.require("listen", g.Listen != "") && err != nil {
		at.key("listen").failf("%v", err)
	}
	if g.Site != "" && !className.MatchString(g.Site) {
		at.key("site").failf("needs up to 32 lower-case letters, digits, - and _, starting with a letter")
	}
	for i, endpoint := range g.Etcd {
		if u, err := url.Parse(endpoint); err != nil || u.Port() == "" || u.Scheme != "https" && u.Scheme != "http" {
			at.key("etcd").index(i).failf(`%q is not a URL like "https://etcd.example.com:2379"`, endpoint)
		}
	}
	at.together("etcd_cert", g.EtcdCert != "", "etcd_key", g.EtcdKey != "")
	at.together("etcd_user", g.EtcdUser != "", "etcd_password", g.EtcdPassword != "")
	if len(g.Etcd) == 0 && (g.EtcdCA != "" || g.EtcdCert != "" || g.EtcdUser != "") {
		at.failf("the keys that start with etcd_ need etcd, apart from etcd_election")
	}
	between(at.key("lease"), g.Lease, time.Second, time.Minute)
	between(at.key("silence"), g.Silence, 500*time.Millisecond, time.Duration(g.Lease))
	between(at.key("hold"), g.Hold, time.Second, 10*time.Minute)
	between(at.key("handover"), g.Handover, time.Second, 10*time.Minute)
	between(at.key("notice"), g.Notice, 0, time.Duration(g.Handover))
	between(at.key("certificate_life"), g.CertificateLife, 10*time.Second, 3650*24*time.Hour)
	between(at.key("etcd_election"), g.EtcdElection, 100*time.Millisecond, 50*time.Second)
	between(at.key("mount_lease"), g.MountLease, time.Second, time.Minute)
	between(at.key("mount_grace"), g.MountGrace, 2*time.Duration(g.MountLease), time.Hour)
}

// GridSection returns [grid], whether or not the machine is a node, or nil.
func (c *Config) GridSection() *Grid { return cmp.Or(c.Grid, c.ClientPort) }

// ExternalEtcd returns how to reach the user's own cluster. It is zero if etcd is embedded.
func (g *Grid) ExternalEtcd() trust.ExternalEtcd {
	if len(g.Etcd) == 0 {
		return trust.ExternalEtcd{}
	}
	return trust.ExternalEtcd{
		Endpoints: g.Etcd, CA: []byte(g.EtcdCA), Certificate: []byte(g.EtcdCert), Key: []byte(g.EtcdKey),
		User: g.EtcdUser, Password: string(g.EtcdPassword),
	}
}

// GridFolder returns where a node keeps its identity.
func (c *Config) GridFolder() trust.Folder {
	return trust.Folder(filepath.Join(string(c.StateDir), "grid"))
}
