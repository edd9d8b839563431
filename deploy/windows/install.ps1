# Run as administrator, in the folder that holds venv, station.toml and the two tofstream-service files.
param([string]$Bridge = "", [string]$Operator = "$env:USERDOMAIN\$env:USERNAME")
$ErrorActionPreference = "Stop"

New-Item -ItemType Directory -Force data, cache, logs | Out-Null
foreach ($folder in "data", "cache", "logs") { icacls $folder /grant "*S-1-5-19:(OI)(CI)M" | Out-Null }  # LocalService
.\tofstream-service.exe install
.\tofstream-service.exe start

# The bridge runs in the recorder's own logon, since a service may not see its shared memory.
if ($Bridge) {
    $action = New-ScheduledTaskAction -Execute "$PWD\venv\Scripts\tofstream.exe" -Argument "bridge $Bridge"
    $trigger = New-ScheduledTaskTrigger -AtLogOn -User $Operator
    # A task that is running is not started again, so this only replaces a bridge that has ended.
    $trigger.Repetition = (New-ScheduledTaskTrigger -Once -At (Get-Date) -RepetitionInterval (New-TimeSpan -Minutes 1)).Repetition
    $settings = New-ScheduledTaskSettingsSet -ExecutionTimeLimit 0 -AllowStartIfOnBatteries -DontStopIfGoingOnBatteries
    Register-ScheduledTask "tofstream bridge" -Action $action -Trigger $trigger -Settings $settings -User $Operator -Force
    Start-ScheduledTask "tofstream bridge"
}
