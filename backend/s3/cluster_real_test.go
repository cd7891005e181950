//go:build clusters

package s3

import (
	"crypto/rand"
	"strings"
	"testing"

	"github.com/porfs/porfs/backend"
	"github.com/porfs/porfs/backend/internal/storetest"
	"github.com/porfs/porfs/integration/testenv"
)

func TestClusterPassesTheSuite(t *testing.T) {
	for name, start := range map[string]func(testing.TB) *testenv.Cluster{"minio": testenv.StartMinIOCluster, "garage": testenv.StartGarageCluster} {
		t.Run(name, func(t *testing.T) {
			cluster := start(t)
			for _, setting := range cluster.Env() {
				name, value, _ := strings.Cut(setting, "=")
				t.Setenv(name, value)
			}
			storetest.Run(t, func(t *testing.T) backend.Store {
				return open(t, Config{Bucket: testenv.ClusterBucket, Prefix: rand.Text(), Endpoint: strings.Join(cluster.Endpoints(), " ")})
			})
		})
	}
}
