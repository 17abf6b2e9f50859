package registry_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/grid/registry"
)

func TestAQuorumIsMostOfTheSites(t *testing.T) {
	// Each letter is a node of that site, and o one without a site. Those in capitals are reached.
	for layout, want := range map[string]bool{
		"O": true, "Oo": false, "OOo": true, "OOoo": false, "AAa": true, "Aaa": false,
		"aaBBCC": true, "aabBCC": false, "aaaaaBC": true, "AAAAAbc": false,
		"aaaBO": true, "AAAbo": false, "AaBBo": true, "aaBBo": false, "AAb": true, "aaB": false, "": false,
	} {
		var nodes []registry.Node
		reached := map[string]bool{}
		for i, letter := range strings.Split(layout, "") {
			site := strings.ToLower(letter)
			nodes = append(nodes, registry.Node{Name: fmt.Sprint(i), Site: strings.TrimPrefix(site, "o")})
			reached[fmt.Sprint(i)] = letter != site
		}
		got := registry.Quorum(nodes, func(n registry.Node) bool { return reached[n.Name] })
		rest := registry.Quorum(nodes, func(n registry.Node) bool { return !reached[n.Name] })
		if got != want || got && rest {
			t.Errorf("%s: a quorum: %v; the others too: %v", layout, got, rest)
		}
	}
}
