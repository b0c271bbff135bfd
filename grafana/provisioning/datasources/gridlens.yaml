# Grafana fills in the variables from its environment. See docs/guides/monitor.md.
apiVersion: 1
datasources:
  - name: gridlens
    uid: gridlens
    type: postgres
    url: $GRIDLENS_GRAFANA_SERVER
    user: gridlens_reader
    secureJsonData:
      password: $GRIDLENS_GRAFANA_PASSWORD
    jsonData:
      database: gridlens
      sslmode: $GRIDLENS_GRAFANA_SSLMODE
      postgresVersion: 1500
      maxOpenConns: 4
