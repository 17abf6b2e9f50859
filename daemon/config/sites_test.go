package config

import "testing"

const witness = "[grid]\nnode = 'n1'\nlisten = '10.0.0.1:9400'\n"

func placing(placement string) string {
	return "[[ilm.rule]]\nname = 'r'\nplacement = [{" + placement + "}]\n"
}

func TestMistakesAboutSitesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		smallest + placing("sites = ['east']"):                             "sites: needs [grid]",
		witness + placing("sites = ['east,west']"):                         `"east,west" can't be a site`,
		witness + placing("sites = ['east', 'east']"):                      `"east" is named twice`,
		witness + placing("sites = ['a','b','c','d','e','f','g','h','i']"): "at most 8 sites",
		witness + placing("sites = ['a'], cloud_pool = 'c'"):               "can't come with a class, copies, a code or sites",
		witness + placing("sites = ['a'], after_days = 1, delete = true"):  "delete: can't come with",
		witness + "[[pool.class]]\nname = 'cold'\ndrives = ['c1']":         "pool.drives: is required",
		smallest + "[s3]\ndefault_consistency = 'eventual'":                `s3.default_consistency: "eventual" is none of`,
	} {
		refused(t, t.TempDir(), text, want)
	}
}

func TestOnlyAGridsNodeWithoutDrivesIsAWitness(t *testing.T) {
	if !load(t, t.TempDir(), witness).Witness() || load(t, t.TempDir(), witness+smallest).Witness() {
		t.Error("the drives don't decide it")
	}
}

func TestTheOrderOfAPlacementsSitesMovesNothing(t *testing.T) {
	for _, sites := range []string{"'east', 'west'", "'west', 'east'"} {
		policy := load(t, t.TempDir(), witness+placing("copies = 3, sites = ["+sites+"]")).Policy()
		if got := policy.Rules[0].Steps[0].Placement.String(); got != "standard in east and west, copies: 3" {
			t.Errorf("%s: %s", sites, got)
		}
	}
}
