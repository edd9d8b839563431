<!-- For WinSW 2. Name its program tofstream-service.exe, and put both in C:\tofstream. It stops us with Ctrl-C. -->
<service>
  <id>tofstream</id>
  <name>tofstream</name>
  <description>Live calibration and peak fitting</description>
  <executable>%BASE%\venv\Scripts\tofstream.exe</executable>
  <arguments>run "%BASE%\station.toml"</arguments>
  <workingdirectory>%BASE%</workingdirectory>
  <env name="NUMBA_CACHE_DIR" value="%BASE%\cache"/>
  <serviceaccount>
    <domain>NT AUTHORITY</domain>
    <user>LocalService</user>
  </serviceaccount>
  <startmode>Automatic</startmode>
  <priority>belownormal</priority>
  <stoptimeout>60 sec</stoptimeout>
  <onfailure action="restart" delay="5 sec"/>
  <logpath>%BASE%\logs</logpath>
  <log mode="roll-by-size">
    <sizeThreshold>10240</sizeThreshold>
    <keepFiles>8</keepFiles>
  </log>
</service>
