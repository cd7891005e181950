package por

import (
	"flag"
	"log"
	"testing"
)

// TestMain makes the property tests repeatable. To explore, pass -rapid.seed=0
// and a larger -rapid.checks.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			log.Fatal(err)
		}
	}
	// The race detector runs with -short. It would take minutes over the
	// mathematics, all of which stays in one goroutine.
	flag.Parse()
	if run := flag.Lookup("test.run").Value; testing.Short() && run.String() == "" {
		if err := run.Set("^TestConcurrent"); err != nil {
			log.Fatal(err)
		}
	}
	m.Run()
}
