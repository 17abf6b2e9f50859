package config

import (
	"cmp"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"

	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/disk/stripe"
)

// Placement is where a rule or a storage class keeps bytes.
type Placement struct {
	Class     string   `toml:"class"`
	Copies    int      `toml:"copies"`
	Code      string   `toml:"code"`
	Sites     []string `toml:"sites"`
	CloudPool string   `toml:"cloud_pool"`
}

var codePattern = regexp.MustCompile(`^([1-9]\d?) *\+ *(\d\d?)$`)

func (p Placement) namesDrives() bool {
	return p.Class != "" || p.Copies != 0 || p.Code != "" || len(p.Sites) > 0
}

func (p Placement) placement() ilm.Placement {
	on := ilm.Placement{Cloud: p.CloudPool}.In(p.Sites...)
	on.Class = p.Class
	if p.Class == StandardClass {
		on.Class = ""
	}
	if p.Copies > 0 {
		on.Data, on.Parity = 1, p.Copies-1
	} else if code := codePattern.FindStringSubmatch(p.Code); code != nil {
		on.Data, _ = strconv.Atoi(code[1]) // the pattern has let only digits through
		on.Parity, _ = strconv.Atoi(code[2])
	}
	return on
}

func (p Placement) checkPlacement(at *place, allowLess bool) {
	c, on := at.config, p.placement()
	if on.Data == 0 {
		on.Data, on.Parity = 1, c.Pool.Parity
	}
	switch {
	case p.CloudPool != "" && p.namesDrives():
		at.key("cloud_pool").failf("can't come with a class, copies, a code or sites")
	case p.CloudPool != "":
		if !slices.ContainsFunc(c.ILM.CloudPools, func(pool CloudPool) bool { return pool.Name == p.CloudPool }) {
			at.key("cloud_pool").failf("there is no [[ilm.cloud_pool]] named %q", p.CloudPool)
		}
	case p.Copies != 0 && p.Code != "":
		at.key("code").failf("can't come with copies")
	case p.Code != "" && !codePattern.MatchString(p.Code):
		at.key("code").failf(`%q is not a code; write data and parity shards like "4+2"`, p.Code)
	case on.Data > stripe.MaxData || on.Parity > maxParity:
		at.failf("can have at most %d data shards and %d of parity, or %d copies", stripe.MaxData, maxParity, maxParity+1)
	case on.Parity < c.Pool.Parity && !allowLess:
		at.failf("survives the loss of %d drives, and pool.parity is %d; set allow_less_protection if that is meant", on.Parity, c.Pool.Parity)
	default:
		needDrives(at, cmp.Or(p.Class, StandardClass), on.Data+on.Parity)
		p.checkSites(at.key("sites"))
	}
}

// maxPlacementSites limits the names that the record of each chunk holds.
const maxPlacementSites = 8

// checkSites checks what a file can tell. Whether the sites have the drives is for the grid's head to say.
func (p Placement) checkSites(at *place) {
	switch {
	case len(p.Sites) > 0 && at.config.Grid == nil:
		at.failf("needs [grid], since one machine has no sites")
	case len(p.Sites) > maxPlacementSites:
		at.failf("can name at most %d sites", maxPlacementSites)
	}
	for i, site := range p.Sites {
		if !className.MatchString(site) {
			at.index(i).failf("%q can't be a site: it needs up to 32 lower-case letters, digits, - and _, starting with a letter", site)
		} else if slices.Contains(p.Sites[:i], site) {
			at.index(i).failf("%q is named twice", site)
		}
	}
}

// needDrives reports a class that has too few drives. If it is given by a glob, which matches fewer
// when some have failed, the daemon must start all the same, and only Shortfalls reports it.
func needDrives(at *place, class string, need int) {
	c := at.config
	if c.Grid != nil { // the other nodes have drives too, perhaps of other classes
		return
	}
	classes := append([]Class{{StandardClass, c.Pool.Drives}}, c.Pool.Classes...)
	i := slices.IndexFunc(classes, func(c Class) bool { return c.Name == class })
	if i < 0 {
		at.failf("there is no [[pool.class]] named %q", class)
		return
	}
	have, exact := 0, true
	for _, pattern := range classes[i].Drives {
		matches, glob, _ := expand(filepath.Dir(c.File), pattern) // the class's own check reports a bad one
		have, exact = have+len(matches), exact && !glob
	}
	switch message := fmt.Sprintf("needs %d drives of the class %q, which has %d", need, class, have); {
	case have >= need:
	case exact:
		at.failf("%s", message)
	default:
		c.Shortfalls = append(c.Shortfalls, Problem{at.source.name, at.line(), at.name + ": " + message})
	}
}
