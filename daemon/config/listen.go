package config

import (
	"fmt"
	"net"
	"strconv"
)

const minTokenLength = 12

// Address is a host and port to listen on, or empty.
type Address string

// UnmarshalText checks the form, and asks no name server.
func (a *Address) UnmarshalText(text []byte) error {
	if len(text) > 0 {
		_, port, err := net.SplitHostPort(string(text))
		if number, bad := strconv.ParseUint(port, 10, 16); err != nil || bad != nil || number == 0 {
			return fmt.Errorf(`%q is not a host and port like "127.0.0.1:9000", "[::1]:9000" or ":9000"`, text)
		}
	}
	*a = Address(text)
	return nil
}

// Certificate is a listener's pair of PEM files. Without them the daemon makes its own.
type Certificate struct {
	TLSCert Path `toml:"tls_cert" reload:"live"`
	TLSKey  Path `toml:"tls_key" reload:"live"`
}

func (c Certificate) checkPair(at *place, listen Address) {
	at.together("tls_cert", c.TLSCert != "", "tls_key", c.TLSKey != "")
	if c.TLSCert != "" && listen == "" {
		at.key("tls_cert").failf("needs tls_listen too")
	}
}

func checkListeners(at *place, c *Config) {
	taken := map[string]*place{}
	at.key("s3").key("listen").claim(taken, string(c.S3.Listen))
	at.key("s3").key("tls_listen").claim(taken, string(c.S3.TLSListen))
	at.key("admin").key("listen").claim(taken, string(c.Admin.Listen))
	at.key("admin").key("tls_listen").claim(taken, string(c.Admin.TLSListen))
	if section := c.GridSection(); section != nil {
		at.key("grid").key("listen").claim(taken, string(section.Listen))
	}
}

// Admin is the section [admin].
type Admin struct {
	Listen    Address `toml:"listen"`
	TLSListen Address `toml:"tls_listen"`
	Certificate
	Token Secret `toml:"token" reload:"live"`
}

func (a *Admin) check(at *place) {
	a.checkPair(at, a.TLSListen)
	if a.Listen == "" && a.TLSListen == "" {
		return
	}
	if at.require("token", a.Token != "") && len(a.Token) < minTokenLength {
		at.key("token").failf("needs at least %d characters; `openssl rand -hex 24` makes a good one", minTokenLength)
	}
}
